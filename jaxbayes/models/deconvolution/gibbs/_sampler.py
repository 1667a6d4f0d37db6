"""A blocked Gibbs sampler for the truncated mixture, with normal or Laplace error."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._gamma import draw_gamma
from jaxbayes.models.deconvolution._model import Prior, log_normal
from jaxbayes.models.deconvolution.conjugate import _mixture as mixture
from jaxbayes.models.deconvolution.data._rows import Rows
from jaxbayes.models.deconvolution.gibbs._variance_curve import Spline, update_heights
from jaxbayes.runtime._sampler import Sampler

# Empty slots draw precisions from a prior with mass below the smallest float32.
_LEAST_PRECISION = 1e-24


class Problem(NamedTuple):
    """The measurements, the mixture's prior, and the spline of the error's size."""

    rows: Rows
    prior: Prior
    spline: Spline


class Mixture(NamedTuple):
    weights: Float[Any, " k"]
    means: Float[Any, " k"]
    variances: Float[Any, " k"]


class State(NamedTuple):
    """`heights` are the log of the error's sd over the rows' own, at the spline's knots."""

    mixture: Mixture
    labels: Int[Any, " subjects"]
    shift: Float[Any, " subjects"]
    heights: Float[Any, " knots"]


class Draw(NamedTuple):
    """`occupied` marks the components that have any subjects."""

    mixture: Mixture
    occupied: Bool[Any, " k"]
    heights: Float[Any, " knots"]


@dataclass(frozen=True)
class Gibbs(Sampler):
    """One step draws the labels and true values, the mixture, and an `estimated` error's size."""

    name: ClassVar[str] = "deconvolution/gibbs"
    batched: ClassVar[bool] = True
    # About 1,200 subjects in four chains. The default sweeps take 450,000 launches at any size.
    break_even_size: ClassVar[float] = 10_000
    laplace: bool
    estimated: bool

    def step(self, problem: Problem, key: Array, state: State) -> tuple[State, None]:
        subject_key, walk_key, mixture_key, height_key = jax.random.split(key, 4)
        rows = problem.rows
        state = self._draw_subjects(problem, subject_key, state)
        if not self._conjugate(problem):
            state = self._walk_values(problem, walk_key, state)
        values = rows.means + state.shift
        drawn = _draw_mixture(mixture_key, problem.prior, _shares(rows, state), values)
        heights = (
            self._draw_heights(problem, height_key, state) if self.estimated else state.heights
        )
        return state._replace(mixture=drawn, heights=heights), None

    def observe(self, problem: Problem, state: State) -> Draw:
        return Draw(state.mixture, _shares(problem.rows, state).any(1), state.heights)

    def log_likelihoods(self, problem: Problem, heights: Array, shift: Array) -> Array:
        """Of each subject, up to a constant."""
        rows, log_factor = problem.rows, heights @ problem.spline.basis(problem.rows.means + shift)
        z = (rows.deviations - rows.each(shift)) / rows.sds * rows.each(jnp.exp(-log_factor))
        return -rows.total(
            rows.each(log_factor) + (2**0.5 * jnp.abs(z) if self.laplace else z * z / 2)
        )

    def _conjugate(self, problem: Problem) -> bool:
        return not self.laplace and len(problem.spline.knots) == 1

    def _error_variances(self, problem: Problem, heights: Array) -> Array:
        """Of the subjects' means, if the errors were normal and of the size at those means."""
        precisions = jnp.maximum(problem.rows.total(problem.rows.sds**-2), 1e-20)
        return jnp.exp(2 * heights @ problem.spline.basis(problem.rows.means)) / precisions

    def _draw_subjects(self, problem: Problem, key: Array, state: State) -> State:
        """Label and true value together. For other errors, the normal case is the proposal."""
        (weights, means, variances), rows = state.mixture, problem.rows
        label_key, value_key, accept_key = jax.random.split(key, 3)
        noise = self._error_variances(problem, state.heights)
        fits = log_normal(rows.means - means[:, None], variances[:, None] + noise)
        labels = _draw_labels(label_key, jnp.log(weights)[:, None] + fits)
        shrinkage = noise / (noise + variances[labels])
        spread = jnp.sqrt(shrinkage * variances[labels])
        shift = shrinkage * (means[labels] - rows.means) + spread * jax.random.normal(
            value_key, noise.shape
        )
        if self._conjugate(problem):
            return state._replace(labels=labels, shift=shift)

        def excess(at: Array) -> Array:
            return self.log_likelihoods(problem, state.heights, at) + at**2 / noise / 2

        accept = -jax.random.exponential(accept_key, noise.shape) < excess(shift) - excess(
            state.shift
        )
        labels, shift = (
            jnp.where(accept, labels, state.labels),
            jnp.where(accept, shift, state.shift),
        )
        return state._replace(labels=labels, shift=shift)

    def _walk_values(self, problem: Problem, key: Array, state: State) -> State:
        """A random walk, which reaches the tails that the normal proposal seldom does."""
        step_key, accept_key = jax.random.split(key)
        mean, variance = state.mixture.means[state.labels], state.mixture.variances[state.labels]
        size = 2 * lax.rsqrt(1 / variance + 1 / self._error_variances(problem, state.heights))
        proposed = state.shift + size * jax.random.normal(step_key, size.shape)

        def height(at: Array) -> Array:
            of_mixture = (problem.rows.means - mean + at) ** 2 / variance / 2
            return self.log_likelihoods(problem, state.heights, at) - of_mixture

        accept = -jax.random.exponential(accept_key, size.shape) < height(proposed) - height(
            state.shift
        )
        return state._replace(shift=jnp.where(accept, proposed, state.shift))

    def _draw_heights(self, problem: Problem, key: Array, state: State) -> Array:
        rows, basis = problem.rows, problem.spline.basis(problem.rows.means + state.shift)
        information = (1 if self.laplace else 2) * (basis * rows.total(rows.real)) @ basis.T

        def log_likelihoods(heights: Array) -> Array:
            return self.log_likelihoods(problem, heights, state.shift)

        return update_heights(key, problem.spline, state.heights, log_likelihoods, information)


def _shares(rows: Rows, state: State) -> Float[Array, "k subjects"]:
    """1 where a subject belongs to a component, and else 0."""
    return rows.real_subjects * (state.labels == jnp.arange(len(state.mixture.means))[:, None])


def _draw_labels(key: Array, log_shares: Float[Array, "k subjects"]) -> Int[Array, " subjects"]:
    """By inversion, with one random number for each subject rather than one for each slot."""
    shares = lax.optimization_barrier(jnp.exp(log_shares - log_shares.max(0)))
    running = np.tri(len(shares), dtype=shares.dtype) @ shares
    target = (1 - jax.random.uniform(key, shares.shape[1:])) * running[-1]
    return (running[:-1] < target).sum(0)


def _draw_mixture(key: Array, prior: Prior, shares: Array, values: Array) -> Mixture:
    """From its conjugate posterior, given the subjects' components and true values."""
    gamma_key, mean_key = jax.random.split(key)
    q = mixture.posterior(prior, mixture.members(shares, values))
    weights, precisions = draw_gamma(gamma_key, jnp.append(q.concentration, q.shape)).reshape(2, -1)
    variances = 1 / jnp.maximum(precisions / q.rate, _LEAST_PRECISION)
    means = q.centre + jnp.sqrt(variances / q.mean_count) * jax.random.normal(
        mean_key, q.centre.shape
    )
    return Mixture(weights / weights.sum(), means, variances)
