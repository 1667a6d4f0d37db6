"""The mean-field factors for an error of unknown shape: a normal mixture whose mean is 0.

In units of the pooled sd, a component's mean is its moment over its weight. The moments are
`basis() @ z` with z standard normal, so they sum to 0 (Bao and Hanson 2016).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxbayes.infer._divergences import (
    dirichlet_divergence,
    expected_log,
    expected_log_weights,
    gamma_divergence,
)
from jaxbayes.models.deconvolution._density import unit_shape
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution.conjugate._mixture import Members, allocate, members
from jaxbayes.models.deconvolution.data._rows import Rows
from jaxbayes.models.deconvolution.mean_field._error_factors import Values

SLOTS = 5
CONCENTRATION, PRECISION_PRIOR = 0.1 / SLOTS, (3.0, 0.5)


def basis() -> np.ndarray:
    """Orthonormal columns that each sum to 0."""
    return linalg.helmert(SLOTS).T


class Factors(NamedTuple):
    """The weights are Dirichlet(2 + exp(log_excess)), so that 1 / weight has a variance."""

    log_excess: Float[Any, " k"]
    z_mean: Float[Any, " k-1"]
    z_covariance: Float[Any, "k-1 k-1"]
    shape: Float[Any, " k"]
    rate: Float[Any, " k"]

    @property
    def concentration(self) -> Array:
        return 2 + jnp.exp(self.log_excess)

    @property
    def inverse_weights(self) -> tuple[Array, Array]:
        """Their means and their variances."""
        each, total = self.concentration, self.concentration.sum()
        mean = (total - 1) / (each - 1)
        return mean, mean * (total - each) / ((each - 1) * jnp.exp(self.log_excess))

    @property
    def component_means(self) -> tuple[Array, Array]:
        """Their means and their variances."""
        (inverse, spread), moment = self.inverse_weights, basis() @ self.z_mean
        unsure = (basis() @ self.z_covariance * basis()).sum(1)
        return inverse * moment, spread * moment**2 + (spread + inverse**2) * unsure

    @property
    def divergence(self) -> Array:
        squares = jnp.trace(self.z_covariance) + self.z_mean @ self.z_mean
        of_z = (squares - (SLOTS - 1) - jnp.linalg.slogdet(self.z_covariance)[1]) / 2
        of_precisions = gamma_divergence(self.shape, self.rate, *PRECISION_PRIOR).sum()
        return of_z + of_precisions + dirichlet_divergence(self.concentration, CONCENTRATION)


@dataclass(frozen=True)
class MixtureFactor:
    """The `ErrorFactor` for an error of unknown shape."""

    def start(self, rng: np.random.Generator, rows: Rows) -> Factors:
        count = np.full(SLOTS, rows.real.sum() / SLOTS)
        means = np.linspace(-1.3, 1.3, SLOTS) + rng.normal(0, 0.2, SLOTS)
        z = basis().T @ means / SLOTS
        return Factors(np.log(count), z, 1e-4 * np.eye(SLOTS - 1), count / 2, count / 8)

    def elbo(self, rows: Rows, q: Factors, values: Values) -> Float[Array, ""]:
        return _allocate(rows, q, values)[1] - (rows.real * jnp.log(rows.sds)).sum() - q.divergence

    def update(self, rows: Rows, q: Factors, values: Values) -> Factors:
        seen = members(_allocate(rows, q, values)[0], *_errors(rows, values))
        (inverse, spread), precision = q.inverse_weights, q.shape / q.rate
        information = basis().T * (precision * seen.count * (inverse**2 + spread)) @ basis()
        covariance = jnp.linalg.inv(information + jnp.eye(SLOTS - 1))
        z = covariance @ basis().T @ (precision * inverse * seen.count * seen.mean)
        q = q._replace(z_mean=z, z_covariance=covariance)
        shape, rate = PRECISION_PRIOR
        q = q._replace(shape=shape + seen.count / 2, rate=rate + _squares(q, seen) / 2)
        return _update_weights(q, seen)

    def update_values(
        self, rows: Rows, q: Factors, values: Values, precision: Array, pull: Array
    ) -> Values:
        pulls = _allocate(rows, q, values)[0] * (q.shape / q.rate)[:, None] / rows.sds**2
        targets = rows.deviations - rows.sds * q.component_means[0][:, None]
        variance = 1 / (precision + rows.total(pulls.sum(0)))
        return Values(variance * (pull + rows.total((pulls * targets).sum(0))), variance)

    def noise(self, q: Factors) -> Noise:
        each = 2 + np.exp(q.log_excess)
        weights = each / each.sum()
        shape, sd = unit_shape(weights, basis() @ q.z_mean / weights, q.rate / q.shape)
        return Noise("unknown", shape, log_factors=np.full((1, 1, 1), np.log(sd)))


def _errors(rows: Rows, values: Values) -> tuple[Array, Array]:
    """The mean and variance of each row's error, in units of its sd."""
    gaps = rows.deviations - rows.each(values.shift)
    return gaps / rows.sds, rows.each(values.variance) / rows.sds**2


def _allocate(rows: Rows, q: Factors, values: Values) -> tuple[Array, Array]:
    """The rows' responsibilities among the error's components, and their part of the ELBO."""
    (errors, variances), (means, spreads) = _errors(rows, values), q.component_means
    squares = (errors - means[:, None]) ** 2 + variances + spreads[:, None]
    levels = (
        expected_log_weights(q.concentration) + expected_log(q.shape, q.rate) / 2 - LOG_ROOT_TAU
    )
    return allocate(levels[:, None] - (q.shape / q.rate)[:, None] * squares / 2, rows.real)


def _squares(q: Factors, seen: Members) -> Array:
    """Each component's expected sum of squared deviations from its mean."""
    means, spreads = q.component_means
    return seen.scatter + seen.count * ((seen.mean - means) ** 2 + spreads)


def _update_weights(q: Factors, seen: Members) -> Factors:
    """They have no closed form, so take the best of a few damped Newton steps, or none."""

    def height(log_excess: Array) -> Array:
        at = q._replace(log_excess=log_excess)
        fit = (
            seen.count * expected_log_weights(at.concentration)
            - q.shape / q.rate * _squares(at, seen) / 2
        )
        return fit.sum() - dirichlet_divergence(at.concentration, CONCENTRATION)

    bend = jnp.array([1e-2, 1, 1e2, 1e4])[:, None, None] * jnp.eye(SLOTS) - jax.hessian(height)(
        q.log_excess
    )
    steps = jnp.linalg.solve(bend, jax.grad(height)(q.log_excess)[None, :, None])[..., 0]
    tried = q.log_excess + jnp.pad(steps, ((1, 0), (0, 0)))
    return q._replace(log_excess=tried[jnp.nanargmax(jax.vmap(height)(tried))])
