"""The wide sampler leaves the right distribution alone: prior recovery and Geweke's joint test."""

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
from helpers import run_chains, switchable_faults
from scipy import stats

from jaxbayes.infer import Padded, _refill
from jaxbayes.models.curves._model import Feature, feature_sum
from jaxbayes.models.curves._noise import Whitener
from jaxbayes.models.curves._prior import (
    ScalePrior,
    centre_quantile,
    log_centre_density,
    log_width_density,
)
from jaxbayes.models.curves.rjmcmc._boxes import BOX, STEP
from jaxbayes.models.curves.rjmcmc._sampler import starting_parameters
from jaxbayes.models.curves.wide import _basis, _candidates, _pairs, _sampler
from jaxbayes.models.curves.wide._collapsed import Collapsed
from jaxbayes.models.curves.wide._sampler import WideSampler
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime._trees import stack

CAPACITY, SUPERCHAINS, ROWS = 23, 20, len(X) + 2


class Fault(IntEnum):
    NONE = 0
    REMOVAL_IGNORED = 1
    CANDIDATES_AS_PRIOR = 2
    VOLUME_IGNORED = 3


def without_volume(residuals, new, right=_basis.log_marginal):
    return right(residuals, new) + jnp.log((new * new).sum(-1)) / 2


WRONG_FORMULAS = {
    Fault.REMOVAL_IGNORED: (_refill, "_log_odds_of_filling", lambda m, j: m.log_count_ratio(j)),
    Fault.CANDIDATES_AS_PRIOR: (Collapsed, "log_importance", lambda _, new, __: 0 * new.centre),
    Fault.VOLUME_IGNORED: (_basis, "log_marginal", without_volume),
}


@dataclass(frozen=True)
class Resimulating(WideSampler):
    """Each subchain draws new data before each step, so that the prior is stationary.

    Subchains that share candidates are correlated, so a state holds many superchains of two.
    """

    def step(self, experiment, key, state):
        with (
            mock.patch.multiple(_sampler, MOVES_PER_STEP=6, CANDIDATES=8, PAIR_MOVES=1),
            switchable_faults(experiment.fault, WRONG_FORMULAS),
        ):
            step = jax.vmap(partial(super().step, experiment.problem))
            return step(jax.random.split(key, SUPERCHAINS), state)

    def overflowed(self, totals):
        return totals.overflows.any()

    def step_subchain(self, problem, candidates, power, key, parameters):
        data, (data_key, key) = problem.data, jax.random.split(key)
        noise = parameters.sigma * SCALES * unit_noise(self.noise, data_key, parameters)
        curve = parameters.intercept + feature_sum(self.kernels, parameters.features, data.x)
        y = jnp.where(power == 0, data.y, curve + jnp.pad(noise, (0, ROWS - len(X))))
        problem = problem._replace(data=data._replace(y=y))
        return super().step_subchain(problem, candidates, power, key, parameters)

    def observe(self, experiment, state):
        return state.parameters


def departures(sampler, problem, prior_name="default", fault=Fault.NONE):
    """Most of the padding is cut off, which would only cost time."""
    prior, data = problem.prior, jax.tree.map(lambda rows: rows[:ROWS], problem.data)
    if prior.sites:
        prior = prior._replace(sites=prior.sites._replace(of_row=prior.sites.of_row[:ROWS]))
    experiment = Experiment(problem._replace(data=data, prior=prior), fault.value)
    chains = Chains([stack([sampler.init(problem, CAPACITY, 2)] * SUPERCHAINS)] * 2, seed=0)
    chains = run_chains(sampler, experiment, chains, draws=25, thin=6, keep=False).chains
    drawn = run_chains(sampler, experiment, chains, draws=25 if fault else 100, thin=3).draws
    # Each batch of `z_score` is then one superchain.
    drawn = jax.tree.map(lambda a: a.swapaxes(1, 2).reshape(2, -1, *a.shape[4:]), drawn)
    return departures_from_prior(drawn, sampler, problem, prior_name)


@pytest.mark.parametrize(
    ("power", "noise", "prior", "learn_sigma"),
    [
        (0.0, "gaussian", "default", True),
        (1.0, "gaussian", "default", True),
        (1.0, "gaussian", "thesis", False),
        pytest.param(1.0, "student", "default", True, marks=pytest.mark.slow),
        pytest.param(1.0, "ar1", "default", True, marks=pytest.mark.slow),
    ],
)
def test_it_keeps_the_prior(power, noise, prior, learn_sigma):
    problem = make_problem(prior, power, learn_sigma)
    assert departures(Resimulating(KERNELS, noise), problem, prior) == {}


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_it_keeps_the_prior_of_wavelets_with_cauchy_coefficients_and_ar1_noise(power):
    problem = make_problem("wavelet", power)
    # Data drawn from a coefficient let it move by about sigma a step, so the tails must be near.
    small = problem.prior._replace(coefficient_sd=ScalePrior(2.0, 0.002, 0.03, True))
    problem = problem._replace(prior=small)
    assert departures(Resimulating(WAVELETS, "ar1", True), problem, "wavelet") == {}


@pytest.mark.parametrize(
    ("power", "prior", "fault"),
    [
        (0.0, "default", Fault.REMOVAL_IGNORED),
        (1.0, "default", Fault.REMOVAL_IGNORED),
        (1.0, "thesis", Fault.CANDIDATES_AS_PRIOR),
        (1.0, "default", Fault.VOLUME_IGNORED),
    ],
    ids=str,
)
def test_a_wrong_weight_loses_the_prior(power, prior, fault):
    found = departures(Resimulating(KERNELS), make_problem(prior, power), prior, fault)
    assert max(map(abs, found.values())) > 2 * LIMIT


def from_the_old_feature(random, *rest, right=_candidates._stepped):
    first = random._replace(shift=random.shift.at[0].set(0), stretch=random.stretch.at[0].set(0))
    return right(first, *rest)


WRONG_NEIGHBOURS = {
    1: (_candidates, "_joined_over_free", lambda kernels, prior, width: 0 * width),
    2: (_candidates, "_stepped", from_the_old_feature),
}


@pytest.fixture(scope="module")
def drift_among_neighbours():
    """z-scores of what choices among neighbours alone change in exact draws from the prior.

    Amid other kinds of move, an error in one would be all but repaired.
    """
    rng, copies, moves = np.random.default_rng(0), 20_000, 12
    # Widths are uniform, since a density that is flat in their log would hide a biased walk.
    prior = make_problem("default", 0.0).prior._replace(spacing=0.02, width_shape=1.0)
    prior = jax.tree.map(jnp.asarray, prior)
    before = Feature(
        centre_quantile(prior, jnp.asarray(rng.uniform(size=copies))),
        np.log(rng.uniform(np.exp(prior.min_log_width), 1, copies)),
        rng.integers(len(KERNELS), size=copies),
        None,
    )
    steps = Feature(np.array([0.3, 0.31, 0.5, 0.8]), np.zeros(4), np.full(4, 4), None)
    others = _refill.Slots(steps, np.array([True, True, False, True]))

    def walk(fault, redraw, key, start):
        def move(old, inputs):
            near, log_proposal = _candidates.neighbours(KERNELS, prior, inputs[0], old, others)
            log_prior = log_centre_density(prior, near.centre)
            log_prior += log_width_density(prior, near.log_width)
            chosen = jax.random.categorical(inputs[1], log_prior - log_proposal)
            return jax.tree.map(lambda rows: rows[chosen], near), None

        keys = jax.random.split(key, moves + 1)
        random = _candidates.draw_randomness(keys[0], KERNELS, prior, moves)
        random = random._replace(redraw=jnp.full(moves, 1.0 - redraw))
        with switchable_faults(fault, WRONG_NEIGHBOURS):
            return jax.lax.scan(move, start, (random, keys[1:]))[0]

    def describe(features):
        centre, log_width, kernel = map(np.asarray, features[:3])
        ends = centre + np.outer([-1, 1], np.exp(log_width))
        return {
            "boxes": kernel == 0,
            "joined": (kernel == 0) & (np.abs(ends[..., None] - [0.3, 0.8]) < 0.02).any((0, 2)),
            "width": log_width,
            "extreme width": np.abs(log_width - prior.min_log_width / 2),
            "extreme centre": np.abs(centre - 0.5),
        }

    program = jax.jit(jax.vmap(walk, (None, None, 0, 0)))
    keys, first = jax.random.split(jax.random.key(0), copies), describe(before)

    def drift(fault, redraw):
        second = describe(program(fault, redraw, keys, before))
        assert np.mean(first["width"] != second["width"]) > 0.9
        scores = {k: stats.ttest_rel(1.0 * second[k], 1.0 * first[k]).statistic for k in first}
        return {name: z for name, z in scores.items() if not abs(z) < LIMIT}

    return drift


@pytest.mark.parametrize(("redraw", "fault"), [(1, 1), (0, 2)], ids=["redraws", "steps"])
def test_neighbours_keep_the_prior_unless_they_are_wrong(drift_among_neighbours, redraw, fault):
    assert drift_among_neighbours(0, redraw) == {}
    assert drift_among_neighbours(fault, redraw)


WRONG_PAIRS = {1: (_pairs, "_log_proposal_ratio", lambda splits, of_split: 0 * of_split)}


def test_splits_and_merges_keep_the_posterior_unless_taken_for_symmetric():
    """Features from the prior are draws from the posterior of data that are simulated from them."""
    rng, copies, kernels = np.random.default_rng(0), 6000, (BOX, STEP)
    problem, size = make_problem("default", 1.0), (copies, 15)
    prior = jax.tree.map(jnp.asarray, problem.prior._replace(rate_shape=20.0, rate_rate=8.0))
    data = jax.tree.map(lambda rows: jnp.asarray(rows[:ROWS]), problem.data)
    items = Feature(
        centre_quantile(prior, jnp.asarray(rng.uniform(size=size))),
        rng.uniform(prior.min_log_width, prior.max_log_width, size),
        (rng.uniform(size=size) < rng.uniform(size=(copies, 1))).astype(int),
        rng.normal(0, 2, size),
    )
    before = Padded(items, rng.poisson(rng.gamma(20, 1 / 8, copies)))
    noise = rng.normal(0, 3, (copies, 1)) + rng.normal(size=(copies, ROWS))
    fixed = starting_parameters(problem.prior, 2, False, size[1], None)
    whiten = Whitener(1.0 * data.observed)

    def move(fault, features, noise, uniforms):
        y = noise + feature_sum(kernels, features, data.x)
        model = Collapsed(kernels, data._replace(y=y), prior, fixed, whiten)
        slots = _refill.Slots(features.items, features.active)
        state = _refill.State(slots, model.build(slots, 0.0))
        with switchable_faults(fault, WRONG_PAIRS):
            moved = jax.lax.scan(lambda *a: (_pairs.split_or_merge(model, *a), 0), state, uniforms)
        return moved[0].slots

    def describe(slots):
        each, active = jax.device_get((slots.items, slots.active))
        boxes, steps = active & (each.kernel == 0), active & (each.kernel == 1)
        totals = boxes, boxes * each.log_width, steps * each.log_width, active * each.centre
        return np.sum(totals, -1)

    program = jax.jit(jax.vmap(move, (None, 0, 0, 0)))
    uniforms, first = rng.uniform(size=(copies, 8, _pairs.UNIFORMS)), describe(before)
    right, wrong = (describe(program(fault, before, noise, uniforms)) for fault in (0, 1))
    assert np.mean(right[0] != first[0]) > 0.1
    assert np.abs(stats.ttest_rel(right, first, 1).statistic).max() < LIMIT
    assert np.abs(stats.ttest_rel(wrong, first, 1).statistic).max() > 2 * LIMIT
