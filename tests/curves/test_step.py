"""The fast step against the plain log-density, and the form of its compiled code."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lowered, run_chains
from scipy import stats

from jaxbayes.infer import Move, Padded
from jaxbayes.infer._reversible_jump import State, log_poisson_ratio
from jaxbayes.models.curves import _noise
from jaxbayes.models.curves._data import Scaling, device_data, read_series
from jaxbayes.models.curves._model import Feature, feature_sum, log_density
from jaxbayes.models.curves._prior import log_centre_density, make_prior
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.rjmcmc import _block, _moves, _window
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler, Problem
from jaxbayes.runtime._jobs import Chains

KERNELS = resolve_dictionary("kernels")
NOISES = ["gaussian", "student", "ar1"]


def make_problem(rows=40, prior="default", ladder=(1.0,)):
    rng = np.random.default_rng(0)
    x = np.r_[0, np.sort(rng.uniform(size=rows - 2)), 1]
    y = np.sin(7 * x) + (x > 0.5) + 0.2 * rng.normal(size=rows)
    data = device_data(read_series(x, y, rng.uniform(0.5, 2, rows)), Scaling(0, 1, 0, 1))
    prior = make_prior(prior, x, y, "gaussian", known_noise=False)
    return Problem(data, prior, np.array(ladder), 0)


def residuals_of(data, parameters):
    return data.y - parameters.intercept - feature_sum(KERNELS, parameters.features, data.x)


@pytest.mark.quick
@pytest.mark.parametrize("noise", NOISES)
def test_the_likelihood_matches_scipy(noise):
    data = make_problem().data
    residuals, scales = data.y[:40], 0.7 / data.inverse_scale[:40]
    times = np.r_[0, np.cumsum(data.lag[1:40])]
    covariance = 0.6 ** np.abs(times[:, None] - times) * np.outer(scales, scales)
    expected = {
        "gaussian": stats.norm.logpdf(residuals, scale=scales).sum(),
        "student": stats.t.logpdf(residuals, 3, scale=scales).sum(),
        "ar1": stats.multivariate_normal.logpdf(residuals, cov=covariance),
    }
    found = _noise.log_likelihood(noise, data, data.y, 0.7, np.log(0.6))
    assert found == pytest.approx(expected[noise], rel=1e-5)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("noise", "prior"),
    [pytest.param("gaussian", "default", marks=pytest.mark.quick), ("ar1", "thesis")],
)
def test_a_moves_ratio_is_that_of_the_plain_density_with_coefficients_integrated_out(noise, prior):
    with jax.enable_x64():
        problem = jax.tree.map(jnp.asarray, make_problem(prior=prior))
        data, prior = problem.data, problem.prior._replace(intercept_sd=2.0)
        rng, count, slot = np.random.default_rng(1), 5, 4
        shapes = rng.uniform(size=8), rng.uniform(-3, -1, 8), rng.integers(6, size=8)
        start = CurveSampler(KERNELS).init(problem, 8).chain.parameters
        start = jax.tree.map(
            jnp.asarray,
            start._replace(
                features=Padded(Feature(*shapes, rng.normal(size=8)), count),
                sigma=0.4,
                rate=3.0,
                kernel_probabilities=rng.dirichlet(np.ones(6)),
            ),
        )
        whiten = _noise.whitener(noise, data, start.log_autocorrelation).scaled(1 / start.sigma)
        design = _block.Design.of(KERNELS, data.x, whiten, start.coefficient_sd, prior.intercept_sd)
        centres, active = start.features.items.centre, start.features.active
        window = _window.choose_window(prior, centres, active, jnp.full(3, 0.3))
        given = _moves.Given(data, prior, start, design, window)
        propose = jax.jit(partial(_moves.propose, given))

        def plain(values, parameters):
            items = parameters.features.items._replace(coefficient=values[1:])
            features = parameters.features._replace(items=items)
            changed = parameters._replace(intercept=values[0], features=features)
            return log_density(KERNELS, noise, data, prior, changed)

        gradient = jax.jit(jax.jacfwd(plain))
        hessian, value = jax.jit(jax.jacfwd(jax.jacfwd(plain))), jax.jit(plain)

        def marginal(parameters):
            """The density is Gaussian in the coefficients, so Laplace's method is exact."""
            at = jnp.append(parameters.intercept, parameters.features.items.coefficient), parameters
            free = np.arange(1 + parameters.features.count)
            g, h = np.asarray(gradient(*at))[free], -np.asarray(hessian(*at))[np.ix_(free, free)]
            return (
                value(*at) + (g @ np.linalg.solve(h, g) - np.linalg.slogdet(h / 2 / np.pi)[1]) / 2
            )

        def log_birth_density(feature):
            volume = 6 * (prior.max_log_width - prior.min_log_width)
            return log_centre_density(prior, feature.centre) - jnp.log(volume)

        randomness = _moves.draw_randomness(given, jax.random.key(0), 45)
        randomness = randomness._replace(box_move=jnp.zeros(45, bool))
        state = State(start.features, _block.build(design, start.features, whiten(data.y)))
        checked = 0
        for i in range(45):
            removes, adds = [(False, True), (True, False), (True, True)][i % 3]
            move = Move(jnp.array(removes), jnp.array(adds), jnp.array(slot if removes else count))
            features, _, log_ratio = propose(
                jax.tree.map(lambda a, i=i: a[i], randomness), move, state
            )
            features = features._replace(count=jnp.array(count + adds - removes))
            expected = marginal(start._replace(features=features)) - marginal(start)
            if not removes:
                expected -= log_birth_density(features.get(move.slot))
                log_ratio += log_poisson_ratio(start.rate, count)
            if not adds:
                expected += log_birth_density(start.features.get(move.slot))
                log_ratio -= log_poisson_ratio(start.rate, count - 1)
            if np.isfinite(expected):
                assert log_ratio == pytest.approx(float(expected), abs=1e-6)
                checked += 1
            else:
                assert not log_ratio > -np.inf
        assert checked >= 40


def test_running_residuals_stay_true_and_capacity_changes_only_rounding():
    problem, sampler = make_problem(), CurveSampler(KERNELS)
    small, large = (
        run_chains(
            sampler, problem, Chains([sampler.init(problem, size)], 0), draws=200, max_capacity=128
        )
        for size in (8, 128)
    )
    assert 8 < small.draws.parameters.features.capacity < 128
    counts = (run.draws.parameters.features.count for run in (small, large))
    np.testing.assert_array_equal(*counts)
    # Each capacity is its own compiled program, and may round differently.
    np.testing.assert_allclose(small.draws.log_likelihood, large.draws.log_likelihood, atol=2e-3)
    parameters, residuals, _ = small.chains.states[0].chain
    exact = residuals_of(problem.data, jax.tree.map(jax.device_put, parameters))
    np.testing.assert_allclose(residuals, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("sampler", "prior", "ladder"),
    [
        pytest.param(CurveSampler(KERNELS), "default", [1], marks=pytest.mark.quick),
        (CurveSampler(KERNELS, "student"), "default", [1]),
        (CurveSampler(KERNELS, "ar1"), "default", [1, 0.7]),
        (CurveSampler(resolve_dictionary("wavelets"), cauchy=True), "wavelet", [1]),
    ],
)
def test_the_step_lowers_for_cuda_with_no_library_call(sampler, prior, ladder):
    problem = make_problem(prior=prior, ladder=np.array(ladder, float))
    module = lowered(sampler, problem, sampler.init(problem, 16))
    assert "stablehlo.while" in module
    assert "custom_call" not in module
    assert "f64" not in module


def test_no_array_in_a_sweep_has_a_value_for_every_row_and_slot():
    sampler, problem = CurveSampler(KERNELS, "ar1"), make_problem(rows=1000)
    state = sampler.init(problem, 777)
    arguments = jax.tree.map(jnp.asarray, (problem, jax.random.key(0), state))
    program = str(jax.make_jaxpr(sampler.step)(*arguments))
    assert "[1024]" in program
    assert "[777]" in program
    assert not re.search(r"777,10\d\d|10\d\d,777", program)
