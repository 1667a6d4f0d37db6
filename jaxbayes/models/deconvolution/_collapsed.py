"""Variational fits with the true values integrated out, on all the data or on minibatches.

They need every subject's mean to have the same normal error.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._engine import Engine
from jaxbayes.models.deconvolution import _conjugate as mixture
from jaxbayes.models.deconvolution._binning import binned, in_blocks
from jaxbayes.models.deconvolution._conjugate import Components, Members
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._restarts import best_of_restarts, starting_members
from jaxbayes.models.deconvolution._settings import Inferred, Settings
from jaxbayes.models.deconvolution._standardise import Standardised
from jaxbayes.models.deconvolution._subjects import Subjects
from jaxbayes.runtime._ascents import run_ascents, take
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime._tasks import stack

_FIRST_TEMPERATURE, _COOLING_STEPS = 4.0, 20
_BATCH, _STOCHASTIC_STEPS, _RANKING_PICKS = 200, 2000, 12
# With no delay, all the steps together go only as far as 30 full ones, which is too short.
_STEP_DECAY, _STEP_DELAY = 0.7, 20
# An outlier's component would empty in the first batch that missed it.
_IN_EVERY_BATCH = 4


class Problem(NamedTuple):
    """`ceiling` is 1 over the error variance. The temperature reaches 1 at step `cooling`."""

    weight: Float[Any, " n"]
    y: Float[Any, " n"]
    prior: Prior
    ceiling: Float[Any, ""]
    cooling: Int[Any, ""]


@dataclass(frozen=True)
class Collapsed:
    def engine(self, problem: Problem) -> Engine:
        step = partial(update, problem)
        return ascent(step, tolerance=1e-3, patience=10, least_steps=problem.cooling + 1)


def update(
    problem: Problem, key: Array, position: Members, steps: Int[Array, ""]
) -> tuple[Members, Float[Array, ""]]:
    """The ELBO is that of the factors which `position` gives."""
    power = _FIRST_TEMPERATURE ** -jnp.maximum(1 - steps / (problem.cooling + 1e-6), 0)
    power = jnp.where(problem.cooling > 0, power, 1)
    q = mixture.tempered(mixture.posterior(problem.prior, position), power)
    return _assign(problem.prior, problem.ceiling, q, problem.weight, problem.y, power)


def _assign(
    prior: Prior, ceiling: Array, q: Components, weight: Array, y: Array, power: Array | float = 1.0
) -> tuple[Members, Float[Array, ""]]:
    expected = mixture.expectations(prior, q, ceiling)
    log_shares = expected.log_weights[:, None] + mixture.expected_log_density(q, expected, y)
    shares, fit = mixture.allocate(power * log_shares, weight)
    return mixture.members(shares, y), fit / power - expected.divergence


class Minibatches(NamedTuple):
    """A subject is seen through any one of its `counts` entries of `y`, from `firsts` on.

    The subjects farthest from the centre come first.
    """

    y: Float[Any, " rows"]
    firsts: Int[Any, " subjects"]
    counts: Int[Any, " subjects"]
    subjects: Int[Any, ""]
    prior: Prior
    ceiling: Float[Any, ""]


@dataclass(frozen=True)
class Stochastic:
    def engine(self, problem: Minibatches) -> Engine:
        step = partial(stochastic_update, problem)
        return ascent(step, tolerance=0, patience=1, least_steps=_STOCHASTIC_STEPS)


def stochastic_update(
    problem: Minibatches, key: Array, position: Members, steps: Int[Array, ""]
) -> tuple[Members, Float[Array, ""]]:
    subject_key, row_key = jax.random.split(key)
    places = jnp.arange(_BATCH)
    drawn = jax.random.randint(subject_key, (_BATCH,), _IN_EVERY_BATCH, problem.subjects)
    chosen = jnp.where(places < _IN_EVERY_BATCH, places, drawn)
    rows = problem.firsts[chosen] + jax.random.randint(
        row_key, (_BATCH,), 0, problem.counts[chosen]
    )
    stands_for = (problem.subjects - _IN_EVERY_BATCH) / (_BATCH - _IN_EVERY_BATCH)
    weight = jnp.where(places < _IN_EVERY_BATCH, 1, stands_for)
    q = mixture.posterior(problem.prior, position)
    seen, elbo = _assign(problem.prior, problem.ceiling, q, weight, problem.y[rows])
    return mixture.blend(position, seen, (1 + (steps + 1) / _STEP_DELAY) ** -_STEP_DECAY), elbo


def fit_collapsed(data: Standardised, settings: Settings, progress: bool | None) -> Inferred:
    subjects, rng = data.subjects, np.random.default_rng(settings.seed)
    problem = _problem(subjects.means, subjects.variances.max(), settings)
    starts = starting_members(rng, subjects, settings.max_components, settings.restarts)
    best, record, doubts = best_of_restarts(Collapsed(), problem, starts, settings, progress)
    return Inferred(_density(rng, problem, best), Noise("gaussian"), record, doubts)


def fit_stochastic(data: Standardised, settings: Settings, progress: bool | None) -> Inferred:
    subjects, rng = data.subjects, np.random.default_rng(settings.seed)
    y = _balanced_means(rng, subjects)
    picks = np.arange(_RANKING_PICKS if np.ptp(subjects.counts) else 1)[:, None]
    seen = y[subjects.firsts + picks % subjects.counts].ravel()
    whole = _problem(seen, subjects.variances.max(), settings)
    whole = whole._replace(weight=whole.weight / len(picks), cooling=0)
    order = np.argsort(-np.abs(subjects.means))
    columns = y, subjects.firsts[order], subjects.counts[order]
    y, firsts, counts = (np.pad(a, (0, padded_size(len(y)) - len(a))) for a in columns)
    problem = Minibatches(y, firsts, counts, len(subjects), whole.prior, whole.ceiling)
    starts = stack(starting_members(rng, subjects, settings.max_components, settings.restarts))
    run = partial(run_ascents, seed=settings.seed, stretch=500, progress=progress)
    ends = run(Stochastic(), problem, starts, max_steps=_STOCHASTIC_STEPS).position
    # A minibatch's ELBO is too noisy to rank the restarts, so each gets one pass over the data.
    elbos = run(Collapsed(), whole, ends, max_steps=1).objective
    density = _density(rng, whole, take(np.nanargmax(elbos), ends))
    record = {"elbo": float(np.nanmax(elbos)), "steps": _STOCHASTIC_STEPS}
    return Inferred(density, Noise("gaussian"), record, [])


def _problem(y: np.ndarray, variance: float, settings: Settings) -> Problem:
    """The error's share of a component's variance has the prior Gamma(0.1, 0.1), cut off at 1."""
    weight, y, (variance, *_) = binned(y, np.full(len(y), variance))
    weight, y = (a.ravel() for a in in_blocks(weight, y))
    prior = mixture.thesis_prior(settings.max_components, rate=0.1 * variance)
    return Problem(weight, y, prior, 1 / variance, _COOLING_STEPS * settings.anneal)


def _density(rng: np.random.Generator, problem: Problem, members: Members) -> Mixtures:
    q = mixture.posterior(problem.prior, members)
    return mixture.draw_mixtures(rng, problem.prior, q, float(problem.ceiling))


def _balanced_means(rng: np.random.Generator, subjects: Subjects) -> np.ndarray:
    """For each row, the mean of a random set of its subject's replicates, all of one size."""
    owners, fewest = subjects.owners, subjects.counts.min()
    shuffled = subjects.y[np.lexsort([rng.random(len(owners)), owners])]
    firsts, counts = subjects.firsts[owners], subjects.counts[owners]
    places = np.arange(len(owners)) - firsts
    return sum(shuffled[firsts + (places + ahead) % counts] for ahead in range(fewest)) / fewest
