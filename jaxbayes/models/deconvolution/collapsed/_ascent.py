"""The variational fit with the true values integrated out.

It needs every subject's mean to have the same normal error.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._engine import Engine
from jaxbayes.models.deconvolution._binning import binned, in_blocks
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Inferred, Settings
from jaxbayes.models.deconvolution.conjugate import _mixture as mixture
from jaxbayes.models.deconvolution.conjugate._mixture import Components, Members
from jaxbayes.models.deconvolution.conjugate._restarts import best_of_restarts, starting_members
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.runtime._ascents import Ascent
from jaxbayes.runtime._plans import Plan

_FIRST_TEMPERATURE, _COOLING_STEPS = 4.0, 20


class Problem(NamedTuple):
    """`ceiling` is 1 over the error variance. The temperature reaches 1 at step `cooling`."""

    weight: Float[Any, " n"]
    y: Float[Any, " n"]
    prior: Prior
    ceiling: Float[Any, ""]
    cooling: Int[Any, ""]


@dataclass(frozen=True)
class Collapsed(Ascent):
    """Coordinate ascent on all the subjects at once."""

    name: ClassVar[str] = "deconvolution/collapsed"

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
    return assign(problem.prior, problem.ceiling, q, problem.weight, problem.y, power)


def assign(
    prior: Prior, ceiling: Array, q: Components, weight: Array, y: Array, power: Array | float = 1.0
) -> tuple[Members, Float[Array, ""]]:
    """The components' members under the best responsibilities for q, and the ELBO there."""
    expected = mixture.expectations(prior, q, ceiling)
    log_shares = expected.log_weights[:, None] + mixture.expected_log_density(q, expected, y)
    shares, fit = mixture.allocate(power * log_shares, weight)
    return mixture.members(shares, y), fit / power - expected.divergence


def fit_collapsed(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Draws from the best restart's q."""
    subjects, rng = data.subjects, np.random.default_rng(settings.seed)
    # The variances are equal, but for subjects who have lost a replicate as a fill code.
    problem = problem_of(subjects.means, float(np.median(subjects.variances)), settings)
    starts = starting_members(rng, subjects, settings.max_components, settings.restarts)
    best, record, failures = yield from best_of_restarts(
        Collapsed(), problem, starts, settings, progress
    )
    return Inferred(draw_density(rng, problem, best), Noise("gaussian"), record, failures)


def problem_of(y: np.ndarray, variance: float, settings: Settings) -> Problem:
    """The error's share of a component's variance has the prior Gamma(0.1, 0.1), cut off at 1."""
    weight, y, (variance, *_) = binned(y, np.full(len(y), variance))
    weight, y = (a.ravel() for a in in_blocks(weight, y))
    prior = mixture.thesis_prior(settings, rate=0.1 * variance)
    return Problem(weight, y, prior, 1 / variance, _COOLING_STEPS * settings.anneal)


def draw_density(rng: np.random.Generator, problem: Problem, members: Members) -> Mixtures:
    """Draws of the true values' mixture from the q that these members give."""
    q = mixture.posterior(problem.prior, members)
    return mixture.draw_mixtures(rng, problem.prior, q, float(problem.ceiling))
