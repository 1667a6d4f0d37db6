"""The fast formulas against plain ones: linear algebra, quadrature and Monte Carlo."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.problems.regressions import simulate
from helpers import lowered, run_chains, z_score
from scipy import integrate, special, stats

import jaxbayes as jb
from jaxbayes.models.selection._data import pad
from jaxbayes.models.selection._model import Design, log_density
from jaxbayes.models.selection.collapsed import _active, _annealer, _gibbs
from jaxbayes.models.selection.collapsed._active import EMPTY
from jaxbayes.models.selection.collapsed._sweep import Slab, conditionals, sweep
from jaxbayes.models.selection.svi import _optimiser, _run, _structured
from jaxbayes.runtime._jobs import Chains

PRIOR = {"expected_size": 4.0, "slab_scale": 0.2}


def make_design(columns, rows=14, noise=6.0, true=2):
    x, y, _ = simulate(columns, 0.5, 0, rows, true, noise)
    x, y = stats.zscore(x), stats.zscore(y)
    return Design(x.T, y, columns, rows - 1.0), x, y


def plain_log_q(design, slab, model):
    """The model's prior, and its evidence by way of the covariance of y."""
    model, p = list(model), design.candidates
    x, precision = design.columns[model].T, slab.precision[model]
    covariance = np.eye(len(x)) + x / precision @ x.T
    misfit = design.y @ np.linalg.solve(covariance, design.y) + design.least_misfit
    evidence = -(np.linalg.slogdet(covariance)[1] + design.freedom * np.log(misfit)) / 2
    heights = (slab.log_height[model] - np.log(precision) / 2).sum()
    return special.betaln(1 + len(model), 2 * p - len(model)) + heights + evidence


def make_slab(columns):
    rng = np.random.default_rng(1)
    return Slab(rng.uniform(0.3, 3, columns), rng.normal(size=columns))


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
def test_rank_one_updates_match_a_regression_from_scratch():
    with jax.enable_x64():
        design = jax.tree.map(jnp.asarray, make_design(20)[0])
        rng, precisions = np.random.default_rng(0), jnp.linspace(0.1, 2, 6)

        @jax.jit
        def afresh(slots):
            fit, root = _active.regress(design, slots, precisions)
            return fit, _active.residualise(design, fit, root)

        @jax.jit
        def replace(state, slot, column):
            emptied = _active.remove(design, *state, slot)
            return _active.add(design, *emptied, slot, column, precisions[slot])

        state = afresh(jnp.array([3, EMPTY, 19, 0, EMPTY, 7]))
        for _ in range(40):
            column = rng.choice([*np.flatnonzero(~state[1].taken), *[EMPTY] * 7])
            fit, others = state = replace(state, rng.integers(6), column)
            exact, exact_others = afresh(fit.slots)
            for a, b in zip((*fit[3:], *others), (*exact[3:], *exact_others), strict=True):
                np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
def test_conditionals_are_ratios_of_the_plain_density():
    (design, _, _), slab, model = make_design(8), make_slab(8), {1, 7, 4}
    on_device, device_slab = jax.tree.map(jnp.asarray, (design, slab))
    slots = jnp.array([7, EMPTY, 1, 4])
    fit, root = _active.regress(on_device, slots, device_slab.precision[slots])
    others = _active.residualise(on_device, fit, root)
    found = conditionals(on_device, fit, others, device_slab, device_slab.log_height[slots], 4)
    log_q = partial(plain_log_q, design, slab)
    expected = special.expit([log_q(model | {j}) - log_q(model - {j}) for j in range(8)])
    np.testing.assert_allclose(found.probability, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("power", "most"), [pytest.param(1.0, 5, marks=pytest.mark.quick), (0.3, 3)]
)
def test_sweeps_visit_each_model_as_often_as_enumeration_says(power, most):
    (design, _, _), slab = make_design(6), make_slab(6)
    on_device, device_slab = jax.tree.map(jnp.asarray, (design, slab))

    def step(slots, key):
        fit, root = _active.regress(on_device, slots, device_slab.precision[slots])
        others = _active.residualise(on_device, fit, root)
        slots = sweep(key, on_device, fit, others, lambda _: device_slab, most, power).slots
        return slots, jnp.where(slots == EMPTY, 0, 2 ** jnp.abs(slots)).sum()

    keys = jax.random.split(jax.random.key(0), (64, 800))
    codes = jax.jit(jax.vmap(lambda k: jax.lax.scan(step, jnp.full(5, EMPTY), k)[1]))(keys)
    models = [[j for j in range(6) if code >> j & 1] for code in range(64)]
    logs = [power * plain_log_q(design, slab, m) if len(m) <= most else -np.inf for m in models]
    shares = np.bincount(codes[:, 20:].ravel(), minlength=64) / codes[:, 20:].size
    assert np.abs(shares - special.softmax(logs)).sum() / 2 < 0.02


def test_exact_and_sampled_answers_match_quadrature_of_the_plain_density():
    design, x, y = make_design(2, rows=10, noise=8.0)
    grid, log_sigmas = np.linspace(-6, 6, 241), np.linspace(-2.5, 1.5, 81)
    density = jax.vmap(partial(log_density, jax.tree.map(jnp.asarray, design)), (None, 0, 0))
    masses, moments = {}, np.zeros(2)
    for model in itertools.product([False, True], repeat=2):
        axes = [grid if inside else [0.0] for inside in model]
        *effects, log_sigma = (a.ravel() for a in np.meshgrid(*axes, log_sigmas))
        effects, sigma = np.column_stack(effects), np.exp(log_sigma)
        mass = np.exp(density(jnp.array(model), effects, sigma).astype(float)) * 0.05 ** sum(model)
        masses[model] = mass.sum()
        moments += (mass * sigma) @ effects
    total = sum(masses.values())
    inclusion = sum(np.array(model) * mass for model, mass in masses.items()) / total
    assert ((inclusion > 0.1) & (inclusion < 0.9)).all()
    for options in {"method": "exact"}, {"sweeps": 200}, {"method": "mcmc", "sweeps": 200}:
        fit = jb.select_variables(x, y, **options)
        np.testing.assert_allclose(fit.inclusion_probabilities, inclusion, atol=0.012)
        np.testing.assert_allclose(fit.coefficients, moments / total, atol=0.012)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
def test_the_slab_is_laplace_with_its_rate_integrated_out():
    design = jax.tree.map(jnp.asarray, make_design(3)[0]._replace(columns=np.zeros((3, 14))))
    effects = jnp.array([0.5, -2.0, 9.0])
    found = log_density(design, jnp.array([True, True, False]), effects, 1.0)
    found -= log_density(design, jnp.zeros(3, bool), effects, 1.0)
    slab = integrate.quad(
        lambda rate: stats.laplace.pdf([0.5, -2], scale=1 / rate).prod() * np.exp(-rate), 0, 50
    )[0]
    odds = stats.betabinom.pmf(2, 3, 1, 3) / 3 / stats.betabinom.pmf(0, 3, 1, 3)
    assert found == pytest.approx(np.log(slab * odds), abs=1e-4)


def test_with_columns_of_zeros_the_gibbs_sampler_gives_back_the_prior():
    design, shape = make_design(6)[0]._replace(columns=np.zeros((6, 14))), (32, 8)
    start = _gibbs.Point(np.full(shape, EMPTY), np.zeros(shape), np.ones(32))
    chains = Chains([_gibbs.State(start, np.zeros((32, 6)))], seed=0)
    run = run_chains(_gibbs.GibbsSampler(), _gibbs.Problem(design, 6), chains, draws=1100)
    slots, effects, _ = (a[0, 100:].swapaxes(0, 1) for a in run.draws)
    used = slots != EMPTY
    scores = [z_score(used.sum(-1) == k, stats.betabinom.pmf(k, 6, 1, 6), 1) for k in range(4)]
    for size in 0.3, 1, 10:
        scores.append(z_score((used * ((np.abs(effects) > size) - 1 / (1 + size))).sum(-1), 0, 1))
    assert np.abs(scores).max() < 4


def test_the_correction_turns_draws_from_a_poor_q_into_the_posterior():
    design, x, y = make_design(3, noise=8.0)
    rng, size = np.random.default_rng(0), 40_000
    state = _annealer.State(None, np.array([3.0, 2.0, 4.0]), np.array([1.0, 0.0]), 0)
    slab = jax.device_get(state.slab)
    models = np.array(list(itertools.product([False, True], repeat=3)))
    log_q = np.array([plain_log_q(design, slab, np.flatnonzero(model)) for model in models])
    drawn = rng.choice(8, size, p=special.softmax(log_q))
    particles = _annealer.Particle(np.where(models[drawn], np.arange(3), EMPTY), log_q[drawn])
    state = state._replace(population=(particles, np.zeros(size), 0.0))
    points = _annealer.correct(jax.random.key(0), design, state)
    exact = jb.select_variables(x, y, "exact").inclusion_probabilities
    assert np.abs(models[drawn].mean(0) - exact).max() > 0.1
    np.testing.assert_allclose((points.slots != EMPTY).mean(0), exact, atol=0.02)


def mean_field_updates(design):
    return [
        partial(_structured.update_coefficients, design),
        partial(_structured.update_precisions, design),
        partial(_structured.update_noise, design),
        lambda q: _optimiser.update_mean_field(q, _structured.inclusion_matrix(design, q)),
    ]


def mean_field_start(design):
    q = jax.tree.map(jnp.asarray, _run._start(np.random.default_rng(0), design, 2, 0.1).q)
    wavering = jnp.diag(jnp.where(design.real, 0.5, _structured.BARRED))
    return _structured.update_coefficients(design, _optimiser.update_mean_field(q, wavering))


@pytest.mark.parametrize(("columns", "rows", "prior"), [(6, 30, {}), (40, 25, {}), (6, 30, PRIOR)])
@pytest.mark.usefixtures("unoptimised")
def test_no_mean_field_update_lowers_the_elbo(columns, rows, prior):
    with jax.enable_x64():
        design = jax.tree.map(jnp.asarray, pad(make_design(columns, rows, 1.0, 4)[0]))
        design = design._replace(**prior)
        q, updates = mean_field_start(design), list(map(jax.jit, mean_field_updates(design)))
        elbo, bounds = jax.jit(partial(_structured.elbo, design)), []
        for update in updates * 100:
            bounds.append(float(elbo(q)))
            q = update(q)
    assert np.diff(bounds).min() > -1e-9
    assert bounds[-1] > bounds[0] + 1


@pytest.mark.parametrize(("prior", "b", "rate"), [({}, 5, 0.3), (PRIOR, 0.25, 1.5)])
@pytest.mark.usefixtures("unoptimised")
def test_the_structured_elbo_matches_a_monte_carlo_estimate(prior, b, rate):
    (design, x, y), p, size = make_design(5), 5, 100_000
    with jax.enable_x64():
        padded = jax.tree.map(jnp.asarray, pad(design._replace(**prior)))
        q = mean_field_start(padded)
        for update in mean_field_updates(padded)[1:3]:
            q = update(q)
        elbo, q = float(_structured.elbo(padded, q)), jax.device_get(q)
    rng, w, terms = np.random.default_rng(0), np.diag(q.joint)[:p], np.zeros(size)

    def draw(distribution, *shape):
        values = distribution.rvs((size, *shape), random_state=rng)
        log_q = getattr(distribution, "logpmf", None) if shape == (p, 1) else distribution.logpdf
        terms[:] -= log_q(values).reshape(size, -1).sum(1)
        return values

    included = draw(stats.bernoulli(w[:, None]), p, 1)[..., 0]
    theta = draw(stats.multivariate_normal(q.mean[:p], q.covariance[:p, :p]))
    inverse_tau2 = draw(stats.invgauss(q.precisions[:p] / rate**2, scale=rate**2), p)
    rho = draw(stats.beta(1 + w.sum(), b + p - w.sum()))
    sigma2 = draw(stats.invgamma((design.freedom + p) / 2, scale=q.noise_rate))
    misfit = ((y - (included * theta) @ x.T) ** 2).sum(1) + design.least_misfit
    terms += (
        -(design.freedom * np.log(2 * np.pi * sigma2) + misfit / sigma2) / 2
        - np.log(sigma2)
        + stats.norm.logpdf(theta, 0, np.sqrt(sigma2[:, None] / inverse_tau2)).sum(1)
        + stats.invgamma.logpdf(inverse_tau2, 1, scale=rate**2 / 2).sum(1)
        + stats.bernoulli.logpmf(included, rho[:, None]).sum(1)
        + stats.beta.logpdf(rho, 1, b)
    )
    assert stats.sem(terms) < 0.05
    assert elbo == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))


@pytest.mark.quick
def test_the_default_lowers_for_cuda_with_no_p_by_p_array_and_no_library_call():
    design, slots = make_design(333)[0], np.full((4, 8), EMPTY)
    population = _annealer.Population(_annealer.Particle(slots, np.zeros(4)), np.zeros(4), 0.0)
    annealing = _annealer.State(population, np.ones(333), np.ones(2), 0)
    sampling = _gibbs.State(_gibbs.Point(slots, np.zeros((4, 8)), np.ones(4)), np.zeros((4, 333)))
    for module in (
        lowered(_annealer.Annealer(), _annealer.Problem(design, np.ones(3), 8), annealing),
        lowered(_gibbs.GibbsSampler(), _gibbs.Problem(design, 8), sampling),
    ):
        assert "x333x" in module
        for absent in "333x333", "custom_call", "xf64":
            assert absent not in module
