"""Mean-field variational inference, with a normal factor for each subject's true value."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._engine import Engine
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU, Prior
from jaxbayes.models.deconvolution._settings import Inferred, Settings
from jaxbayes.models.deconvolution.conjugate import _mixture as mixture
from jaxbayes.models.deconvolution.conjugate._mixture import Members
from jaxbayes.models.deconvolution.conjugate._restarts import best_of_restarts, starting_members
from jaxbayes.models.deconvolution.data._rows import Rows, as_rows
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.mean_field._error_factors import (
    ErrorFactor,
    GaussianFactor,
    LaplaceFactor,
    Values,
)
from jaxbayes.models.deconvolution.mean_field._mixture_error_factor import MixtureFactor
from jaxbayes.runtime._ascents import Ascent
from jaxbayes.runtime._plans import Plan

# The temperature starts below 1, which sharpens components that this method leaves too wide.
_FIRST_TEMPERATURE, _WARMING_STEPS = 0.7, 300


class Problem(NamedTuple):
    """The temperature reaches 1 at step `warming`."""

    rows: Rows
    prior: Prior
    warming: Int[Any, ""]


class Position(NamedTuple):
    """The mixture's sufficient statistics, the true values' factors, and the error's."""

    members: Members
    values: Values
    error: PyTree


@dataclass(frozen=True)
class MeanField(Ascent):
    """Coordinate ascent over the mixture, the true values and the error's own factor."""

    name: ClassVar[str] = "deconvolution/mean-field"
    error: ErrorFactor

    def engine(self, problem: Problem) -> Engine:
        step = partial(self.update, problem)
        return ascent(step, tolerance=1e-3, patience=10, least_steps=problem.warming + 1)

    def update(
        self, problem: Problem, key: Array, position: Position, steps: Int[Array, ""]
    ) -> tuple[Position, Float[Array, ""]]:
        """The ELBO is that of `position`, with the best responsibilities for it."""
        (members, values, error), rows = position, problem.rows
        left = jnp.maximum(problem.warming - steps, 0) / _WARMING_STEPS
        power = 1 / (1 - (1 - _FIRST_TEMPERATURE) * left)
        q = mixture.posterior(problem.prior, members, power)
        expected = mixture.expectations(problem.prior, q)
        densities = mixture.expected_log_density(
            q, expected, rows.means + values.shift, values.variance
        )
        log_shares = expected.log_weights[:, None] + power * densities
        shares, fit = mixture.allocate(log_shares, rows.real_subjects)
        entropy = (rows.real_subjects * (jnp.log(values.variance) / 2 + LOG_ROOT_TAU + 0.5)).sum()
        elbo = fit + entropy - expected.divergence + self.error.elbo(rows, error, values)

        pulls = power * shares * expected.precision[:, None]
        precision = jnp.where(rows.real_subjects > 0, pulls.sum(0), 1)
        pull = (pulls * (q.centre[:, None] - rows.means)).sum(0)
        values = self.error.update_values(rows, error, values, precision, pull)
        members = mixture.members(shares, rows.means + values.shift, values.variance)
        return Position(members, values, self.error.update(rows, error, values)), elbo


def error_factor(error: str, estimated: bool) -> ErrorFactor:
    """The factor for this kind of error."""
    if error == "unknown":
        return MixtureFactor()
    return LaplaceFactor(estimated) if error == "laplace" else GaussianFactor(estimated)


def set_up(data: Standardised, settings: Settings) -> tuple[MeanField, Problem, list[Position]]:
    """The optimiser, its problem, and a start for each restart."""
    subjects, rng = data.subjects, np.random.default_rng(settings.seed)
    error, rows = error_factor(settings.error, data.estimated), as_rows(subjects)
    prior = mixture.thesis_prior(settings)
    variances = np.pad(subjects.variances, (0, len(rows.means) - len(subjects)), "edge")
    values = Values(np.zeros_like(variances), 1 / (1 + 1 / variances))
    starts = [
        Position(members, values, error.start(rng, rows))
        for members in starting_members(rng, subjects, settings.max_components, settings.restarts)
    ]
    return MeanField(error), Problem(rows, prior, _WARMING_STEPS * settings.anneal), starts


def fit_mean_field(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Draws from the best restart's q."""
    optimiser, problem, starts = set_up(data, settings)
    best, record, failures = yield from best_of_restarts(
        optimiser, problem, starts, settings, progress
    )
    q, rng = mixture.posterior(problem.prior, best.members), np.random.default_rng(settings.seed)
    density = mixture.draw_mixtures(rng, problem.prior, q)
    return Inferred(density, optimiser.error.noise(best.error), record, failures)
