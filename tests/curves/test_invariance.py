"""The sampler leaves the right distribution alone: prior recovery and Geweke's joint test."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import only_quick, run_chains, z_score
from scipy import stats

from jaxbayes.infer import Padded, _reversible_jump
from jaxbayes.models.curves._data import Scaling, device_data, read_series
from jaxbayes.models.curves._model import FREE, Feature, feature_sum
from jaxbayes.models.curves._prior import (
    SHARE_ON_DATA,
    ZETA,
    ScalePrior,
    centre_quantile,
    make_prior,
)
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.rjmcmc import _boxes, _guided, _moves, _window
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler, Problem
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime.placement._compile import compile_for_cpu

KERNELS, WAVELETS = resolve_dictionary("kernels"), resolve_dictionary("wavelets")
X = np.array([0, 1, 2, 3, 3, 4, 5, 7, 8, 12, 13, 20]) / 20
TIMES = np.array([0, 1, 2, 3, 4, 5, 6, 8, 9, 13, 14, 21])  # a tie counts as one step
SCALES = np.linspace(0.6, 1.5, len(X))
LIMIT, CAPACITY = 4.0, 96


class Fault(IntEnum):
    NONE = 0
    BIRTH_RATIO_AS_PRINTED = 1
    GUIDED_BIRTH_AS_PRIOR = 2
    WINDOW_IGNORED = 3
    SPLIT_AS_SYMMETRIC = 4
    EDGE_MOVE_AS_SYMMETRIC = 5


def as_symmetric(move):
    def wrong(*arguments):
        proposed, log_ratio = move(*arguments)
        return proposed, jnp.where(jnp.isfinite(log_ratio), 0, log_ratio)

    return wrong


WRONG_FORMULAS = {
    # The thesis's M / J, with J = 0 spared so that the chain still looks plausible.
    Fault.BIRTH_RATIO_AS_PRINTED: (
        _reversible_jump,
        "log_poisson_ratio",
        lambda rate, j: jnp.log(rate / jnp.maximum(j, 1)),
    ),
    Fault.GUIDED_BIRTH_AS_PRIOR: (_guided, "log_prior_over_placement", lambda *_: 0.0),
    Fault.WINDOW_IGNORED: (_window, "_draws_between", lambda numbers, start, stop: 1 + 0 * start),
    Fault.SPLIT_AS_SYMMETRIC: (_boxes, "split_or_merge", as_symmetric(_boxes.split_or_merge)),
    Fault.EDGE_MOVE_AS_SYMMETRIC: (_boxes, "move_edge", as_symmetric(_boxes.move_edge)),
}


@contextmanager
def switchable_faults(chosen):
    """`chosen` is traced, so one compiled program serves the right formulas and each wrong one."""

    def switched(fault, right, wrong):
        def formula(*arguments):
            results = wrong(*arguments), right(*arguments)
            return jax.tree.map(partial(jnp.where, chosen == fault.value), *results)

        return formula

    with ExitStack() as patches:
        for fault, (module, name, wrong) in WRONG_FORMULAS.items():
            formula = switched(fault, getattr(module, name), wrong)
            patches.enter_context(mock.patch.object(module, name, formula))
        yield


class Experiment(NamedTuple):
    problem: Problem
    fault: int


@dataclass(frozen=True)
class Resimulating(CurveSampler):
    """Draws new data before each sweep, so that the prior is the stationary distribution.

    With the likelihood off that is so already, and the data stay as they are.
    """

    def step(self, experiment, key, state):
        (problem, fault), (data_key, key) = experiment, jax.random.split(key)
        parameters, data = state.chain.parameters, problem.data
        noise = parameters.sigma * SCALES * self.unit_noise(data_key, parameters)
        noise = jnp.pad(noise, (0, len(data.x) - len(X)))
        curve = parameters.intercept + feature_sum(self.kernels, parameters.features, data.x)
        off = problem.inverse_temperatures[0] == 0
        problem = problem._replace(data=data._replace(y=jnp.where(off, data.y, curve + noise)))
        chain = state.chain._replace(residuals=jnp.where(off, state.chain.residuals, noise))
        with switchable_faults(fault):
            return super().step(problem, key, state._replace(chain=chain))

    def observe(self, experiment, state):
        return state.chain.parameters

    def unit_noise(self, key, parameters):
        z = jax.random.normal(key, (4, len(X)))
        if self.noise == "student":
            return z[0] / jnp.sqrt(jnp.mean(z[1:] ** 2, 0))
        noise = z[0]
        if self.noise == "ar1":
            for i, lag in enumerate(np.diff(TIMES), start=1):
                kept = jnp.exp(lag * parameters.log_autocorrelation)
                fresh = kept * noise[i - 1] + jnp.sqrt(1 - kept**2) * z[0]
                noise = jnp.where(np.arange(len(X)) == i, fresh, noise)
        return noise


def make_problem(prior_name, inverse_temperature, learn_sigma=True, count=(3.0, 1.2)):
    y = np.sin(9 * X)
    prior = make_prior(prior_name, X, y, "gaussian", known_noise=False)._replace(
        rate_shape=count[0], rate_rate=count[1], sigma=ScalePrior(4.0, 4.0, 1.0, learn_sigma)
    )
    data = device_data(read_series(X, y, SCALES), Scaling(0, 1, 0, 1))
    return Problem(data, prior, np.array([inverse_temperature]), cooling_sweeps=0)


def draw_parameters(sampler, problem, fault, draws):
    experiment = Experiment(problem, fault.value)
    chains = Chains([sampler.init(problem, CAPACITY)] * 4, seed=0)
    chains = run_chains(sampler, experiment, chains, draws=100, keep=False).chains
    drawn = run_chains(sampler, experiment, chains, draws=draws, thin=2).draws
    items, count = drawn.features
    used = jax.tree.map(lambda a: a[..., : count.max()], items)
    return drawn._replace(features=Padded(used, count))


def departures(sampler, problem, prior_name="default", fault=Fault.NONE):
    """z-scores of the draws against the prior, worked out here from its definition."""
    count_prior = stats.nbinom(problem.prior.rate_shape, 1 - 1 / (1 + problem.prior.rate_rate))
    # A fault has to show in a fifth of the draws, so a full run has power to spare.
    drawn = draw_parameters(sampler, problem, fault, 1000 if fault else 5000)
    prior, (items, count) = problem.prior, drawn.features
    active = np.arange(count.max()) < count[..., None]
    low, high = prior.min_log_width, prior.max_log_width
    if prior_name == "default":
        width_share = (items.log_width - low) / (high - low)
    elif prior_name == "wavelet":
        scales = stats.truncpareto(ZETA - 1, np.exp(high - low), scale=np.exp(-high))
        width_share = scales.sf(np.exp(-items.log_width))
    else:
        cdf = stats.expon(scale=0.1).cdf
        width_share = (cdf(np.exp(items.log_width)) - cdf(np.exp(low))) / (
            cdf(1) - cdf(np.exp(low))
        )

    def excess(values, expected, among=True):
        return z_score(np.where(active & among, values - expected, 0).sum(-1), 0)

    kernels, free = len(sampler.kernels), items.site is None or items.site == FREE
    standard = np.abs(items.coefficient / drawn.coefficient_sd[..., None])
    size_share = (stats.halfcauchy if sampler.cauchy else stats.halfnorm).cdf(standard)

    centre_share = np.interp(items.centre, prior.centre_knots, np.linspace(0, 1, 33))
    usual = range(int(count_prior.ppf(0.05)), int(count_prior.ppf(0.95)))
    scores = {f"J = {j}": z_score(count == j, count_prior.pmf(j)) for j in usual}
    scores |= {f"kernel {k}": excess(items.kernel == k, 1 / kernels) for k in range(kernels)}
    scores |= {f"width < {q}": excess(width_share < q, q) for q in (0.1, 0.5, 0.9)}
    scores |= {f"centre < {q}": excess(centre_share < q, q, free) for q in (0.1, 0.5, 0.9)}
    scores |= {f"size < {q}": excess(size_share < q, q) for q in (0.1, 0.5, 0.9, 0.98)}
    if prior_name == "wavelet":
        # Tied rows share one point mass.
        sites = np.unique(X)
        scores["on data"] = excess(~free, SHARE_ON_DATA)
        scores |= {f"site {i}": excess(items.site == i, 1 / 11, ~free) for i in range(11)}
        np.testing.assert_allclose(items.centre[active & ~free], sites[items.site[active & ~free]])
    scores |= {
        "J": z_score(count, count_prior.mean()),
        "M": z_score(drawn.rate, count_prior.mean()),
        "intercept": z_score((drawn.intercept / prior.intercept_sd) ** 2, 1),
        "sigma": z_score(drawn.sigma**-2, 1),
    }
    if not sampler.cauchy:
        scores["coefficients"] = excess(standard**2, 1)
    if prior_name != "thesis":
        scores["coefficient_sd"] = z_score(drawn.coefficient_sd**-2, 2 / prior.coefficient_sd.scale)
        scores["probabilities"] = z_score(
            (drawn.kernel_probabilities**2).sum(-1), 2 / (kernels + 1)
        )
    if sampler.noise == "ar1":
        rho = np.exp(drawn.log_autocorrelation)
        scores |= {f"rho < {q}": z_score(rho < q, q) for q in (0.2, 0.5, 0.9)}
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}


@pytest.mark.parametrize("prior", ["default", "thesis"])
def test_with_the_likelihood_off_the_prior_comes_back(prior):
    assert departures(Resimulating(KERNELS), make_problem(prior, 0.0), prior) == {}


@pytest.mark.parametrize(
    ("noise", "prior", "learn_sigma"),
    [
        pytest.param("gaussian", "default", True, marks=pytest.mark.quick),
        ("gaussian", "thesis", False),
        ("student", "default", True),
        ("ar1", "default", True),
        ("ar1", "default", False),
    ],
)
def test_geweke(noise, prior, learn_sigma):
    problem = make_problem(prior, 1.0, learn_sigma)
    assert departures(Resimulating(KERNELS, noise), problem, prior) == {}


@pytest.mark.parametrize("power", only_quick([0.0, 1.0], 1.0))
def test_both_checks_catch_the_birth_ratio_as_printed_in_the_thesis(power):
    problem, fault = make_problem("default", power), Fault.BIRTH_RATIO_AS_PRINTED
    assert departures(Resimulating(KERNELS), problem, fault=fault)["J"] > 2 * LIMIT


@pytest.mark.parametrize(
    ("power", "noise", "cauchy"),
    [
        (0.0, "gaussian", False),
        (1.0, "gaussian", False),
        (0.0, "ar1", True),
        (1.0, "ar1", True),
    ],
)
def test_the_wavelet_sampler_keeps_the_prior(power, noise, cauchy):
    problem = make_problem("wavelet", power)
    if cauchy and power:
        # Data drawn from a coefficient let it move by about sigma a step. At the usual scale that
        # is too slow to reach the Cauchy's tails in this many steps.
        small = ScalePrior(2.0, 0.02, 0.1, True)
        problem = problem._replace(prior=problem.prior._replace(coefficient_sd=small))
    assert departures(Resimulating(WAVELETS, noise, cauchy), problem, "wavelet") == {}


def test_geweke_catches_a_guided_birth_taken_for_a_draw_from_the_prior():
    problem = make_problem("wavelet", 1.0)
    assert departures(Resimulating(WAVELETS), problem, "wavelet", Fault.GUIDED_BIRTH_AS_PRIOR)


# About 25 features, so that some sweeps take all of x and others a window. Wavelets often tie.
CROWDED = 50.0, 2.0


@pytest.mark.parametrize(("kernels", "prior"), [(KERNELS, "default"), (WAVELETS, "wavelet")])
def test_geweke_with_more_features_than_a_window_holds(kernels, prior):
    problem = make_problem(prior, 1.0, count=CROWDED)
    assert departures(Resimulating(kernels), problem, prior) == {}


def test_the_prior_is_lost_if_the_choice_of_window_is_ignored():
    problem = make_problem("default", 0.0, count=CROWDED)
    assert "J" in departures(Resimulating(KERNELS), problem, fault=Fault.WINDOW_IGNORED)


@pytest.fixture(scope="module")
def drift_under_box_moves():
    """z-scores of what one sweep of box moves changes in exact draws from the prior.

    Amid ordinary births and deaths, an error in these moves would be all but repaired.
    """
    problem, rng, copies = make_problem("default", 0.0), np.random.default_rng(0), 3000
    prior = problem.prior._replace(spacing=0.02)
    problem = jax.tree.map(jnp.asarray, problem._replace(prior=prior))
    sampler, size = CurveSampler((_boxes.BOX, _boxes.STEP)), (copies, 64)
    items = Feature(
        centre_quantile(problem.prior, jnp.asarray(rng.uniform(size=size))),
        rng.uniform(prior.min_log_width, prior.max_log_width, size),
        (rng.uniform(size=size) < rng.uniform(size=(copies, 1))).astype(int),
        np.zeros(size),
    )
    before = Padded(items, rng.poisson(rng.gamma(prior.rate_shape, 1 / prior.rate_rate, copies)))
    start = jax.tree.map(jnp.asarray, sampler.init(jax.device_get(problem), size[1]).chain)

    def sweep(fault, inputs):
        key, features = inputs
        replica = start._replace(parameters=start.parameters._replace(features=features))
        with (
            mock.patch.multiple(_moves, BOX_MOVE_PROBABILITY=1.0, KERNEL_CHANGE_PROBABILITY=0.0),
            switchable_faults(fault),
        ):
            return sampler.sweep(problem, key, replica, 0.0)[0].parameters.features

    def describe(features):
        each, active = jax.device_get(features.items), np.asarray(features.active)
        boxes, steps = active & (each.kernel == 0), active & (each.kernel == 1)
        right = np.where(active, each.centre + boxes * np.exp(each.log_width), np.nan)
        totals = {
            "boxes": boxes,
            "steps": steps,
            "box width": boxes * each.log_width,
            "step width": steps * each.log_width,
            "centre": active * each.centre,
            "shared edges": (np.abs(right[..., None] - right[:, None]) < 0.02).sum(-1) - active,
        }
        return {name: values.sum(1) for name, values in totals.items()}

    def sweep_each(fault, inputs):
        return jax.lax.map(partial(sweep, fault), inputs)

    inputs = jax.random.split(jax.random.key(0), copies), before
    program, first = compile_for_cpu(sweep_each, 0, inputs), describe(before)

    def drift(fault):
        second = describe(program(fault.value, inputs))
        assert np.mean(first["boxes"] != second["boxes"]) > 0.1
        scores = {name: stats.ttest_rel(second[name], first[name]).statistic for name in first}
        return {name: z for name, z in scores.items() if not abs(z) < LIMIT}

    return drift


def test_box_moves_keep_the_prior(drift_under_box_moves):
    assert drift_under_box_moves(Fault.NONE) == {}


@pytest.mark.parametrize(
    "fault", [Fault.SPLIT_AS_SYMMETRIC, Fault.EDGE_MOVE_AS_SYMMETRIC], ids=repr
)
def test_a_box_move_taken_for_symmetric_loses_the_prior(drift_under_box_moves, fault):
    assert drift_under_box_moves(fault)
