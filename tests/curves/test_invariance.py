"""The sampler leaves the right distribution alone: prior recovery and Geweke's joint test."""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curve_prior import (
    KERNELS,
    LIMIT,
    SCALES,
    WAVELETS,
    Experiment,
    X,
    departures_from_prior,
    make_problem,
    unit_noise,
)
from helpers import only_quick, run_chains, switchable_faults
from scipy import stats

from jaxbayes.infer import Padded, _reversible_jump
from jaxbayes.models.curves._model import Feature, feature_sum
from jaxbayes.models.curves._prior import (
    ScalePrior,
    centre_quantile,
)
from jaxbayes.models.curves.rjmcmc import _boxes, _guided, _moves, _window
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime.placement._compile import compile_for_cpu

CAPACITY = 96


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


@dataclass(frozen=True)
class Resimulating(CurveSampler):
    """Draws new data before each sweep, so that the prior is the stationary distribution.

    With the likelihood off that is so already, and the data stay as they are.
    """

    def step(self, experiment, key, state):
        (problem, fault), (data_key, key) = experiment, jax.random.split(key)
        parameters, data = state.chain.parameters, problem.data
        noise = parameters.sigma * SCALES * unit_noise(self.noise, data_key, parameters)
        noise = jnp.pad(noise, (0, len(data.x) - len(X)))
        curve = parameters.intercept + feature_sum(self.kernels, parameters.features, data.x)
        off = problem.inverse_temperatures[0] == 0
        problem = problem._replace(data=data._replace(y=jnp.where(off, data.y, curve + noise)))
        chain = state.chain._replace(residuals=jnp.where(off, state.chain.residuals, noise))
        with switchable_faults(fault, WRONG_FORMULAS):
            return super().step(problem, key, state._replace(chain=chain))

    def observe(self, experiment, state):
        return state.chain.parameters


def departures(sampler, problem, prior_name="default", fault=Fault.NONE):
    experiment = Experiment(problem, fault.value)
    chains = Chains([sampler.init(problem, CAPACITY)] * 4, seed=0)
    chains = run_chains(sampler, experiment, chains, draws=100, keep=False).chains
    # A fault has to show in a fifth of the draws, so a full run has power to spare.
    drawn = run_chains(sampler, experiment, chains, draws=1000 if fault else 5000, thin=2).draws
    return departures_from_prior(drawn, sampler, problem, prior_name)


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
            switchable_faults(fault, WRONG_FORMULAS),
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
