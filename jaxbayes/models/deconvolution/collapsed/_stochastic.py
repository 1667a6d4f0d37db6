"""The collapsed fit by stochastic variational inference (Hoffman and others 2013)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._engine import Engine
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Failure, Inferred, Settings, checks_itself
from jaxbayes.models.deconvolution.collapsed._ascent import (
    Collapsed,
    assign,
    draw_density,
    problem_of,
)
from jaxbayes.models.deconvolution.conjugate import _mixture as mixture
from jaxbayes.models.deconvolution.conjugate._mixture import Members
from jaxbayes.models.deconvolution.conjugate._restarts import starting_members
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.data._subjects import Subjects
from jaxbayes.runtime._ascents import Ascent, run_ascents
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import highest
from jaxbayes.runtime._trees import stack, take

_BATCH, _STOCHASTIC_STEPS, _RANKING_PICKS = 200, 2000, 12
# With no delay, all the steps together go only as far as 30 full ones, which is too short.
_STEP_DECAY, _STEP_DELAY = 0.7, 20
# An outlier's component would empty in the first batch that missed it.
_IN_EVERY_BATCH = 4
# The fit has failed if these steps on all the data gain this many nats, and move the density by
# this many of its posterior sds.
_CHECKING_STEPS, _LEAST_GAIN, _LEAST_SHIFT = 100, 5, 3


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
class Stochastic(Ascent):
    """It takes a fixed number of steps, and never settles by itself."""

    name: ClassVar[str] = "deconvolution/stochastic"
    in_turn: ClassVar[bool] = False

    def engine(self, problem: Minibatches) -> Engine:
        step = partial(stochastic_update, problem)
        return ascent(step, tolerance=0, patience=1, least_steps=_STOCHASTIC_STEPS)


def stochastic_update(
    problem: Minibatches, key: Array, position: Members, steps: Int[Array, ""]
) -> tuple[Members, Float[Array, ""]]:
    """A natural-gradient step on one minibatch, and that batch's estimate of the ELBO."""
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
    seen, elbo = assign(problem.prior, problem.ceiling, q, weight, problem.y[rows])
    return mixture.blend(position, seen, (1 + (steps + 1) / _STEP_DELAY) ** -_STEP_DECAY), elbo


def fit_stochastic(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Draws from the q of the restart that does best on all the data."""
    subjects, rng = data.subjects, np.random.default_rng(settings.seed)
    checked, y = checks_itself(), _balanced_means(rng, subjects)
    picks = np.arange(_RANKING_PICKS if np.ptp(subjects.counts) else 1)[:, None]
    seen = y[subjects.firsts + picks % subjects.counts].ravel()
    whole = problem_of(seen, subjects.variances.max(), settings)
    whole = whole._replace(weight=whole.weight / len(picks), cooling=0)
    order = np.argsort(-np.abs(subjects.means))
    columns = y, subjects.firsts[order], subjects.counts[order]
    y, firsts, counts = (np.pad(a, (0, padded_size(len(y)) - len(a))) for a in columns)
    problem = Minibatches(y, firsts, counts, len(subjects), whole.prior, whole.ceiling)
    starts = stack(starting_members(rng, subjects, settings.max_components, settings.restarts))
    run = partial(run_ascents, seed=settings.seed, round_steps=500, progress=progress)
    ends = (yield from run(Stochastic(), problem, starts, max_steps=_STOCHASTIC_STEPS)).position
    # A minibatch's ELBO is too noisy to rank the restarts, so each gets one pass over the data.
    elbos = (yield from run(Collapsed(), whole, ends, max_steps=1)).objective
    best = highest(elbos)
    density = draw_density(rng, whole, take(best, ends))
    record, failures = {"elbo": float(elbos[best]), "steps": _STOCHASTIC_STEPS}, []
    if checked:
        further = yield from run(Collapsed(), whole, ends, max_steps=_CHECKING_STEPS)
        optimum = take(highest(further.objective), further)
        gain = float(optimum.objective - elbos[best])
        shift = _shift(density, draw_density(rng, whole, optimum.position))
        if gain > _LEAST_GAIN and shift > _LEAST_SHIFT:
            finding = (
                f"The minibatch steps ended short of the optimum: steps on all the data gain "
                f"{gain:.0f} in the ELBO, and move the density by {shift:.1f} posterior sds."
            )
            failures.append(Failure(finding, "Use method='quadrature'."))
    return Inferred(density, Noise("gaussian"), record, failures)


def _shift(found: Mixtures, better: Mixtures) -> float:
    """The largest gap between the two densities, in posterior sds of the better one."""
    points = better.quantile(np.linspace(0.02, 0.98, 25))
    gaps = np.abs(found.pdf(points) - better.pdf(points))
    return float(np.max(gaps / better.each_pdf(points).std((1, 2))))


def _balanced_means(rng: np.random.Generator, subjects: Subjects) -> np.ndarray:
    """For each row, the mean of a random set of its subject's replicates, all of one size."""
    owners, fewest = subjects.owners, subjects.counts.min()
    shuffled = subjects.y[np.lexsort([rng.random(len(owners)), owners])]
    firsts, counts = subjects.firsts[owners], subjects.counts[owners]
    places = np.arange(len(owners)) - firsts
    return sum(shuffled[firsts + (places + ahead) % counts] for ahead in range(fewest)) / fewest
