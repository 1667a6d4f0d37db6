"""The mean-field factors for normal and Laplace error.

An estimated error is a multiple of the rows' sd, itself the pooled estimate. So the multiple's
prior has no units.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Float, PyTree

from jaxbayes.infer._divergences import expected_log, gamma_divergence
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution.data._rows import Rows

SCALE_PRIOR = 0.1, 0.1


class Values(NamedTuple):
    """Each true value is Normal(its subject's mean + shift, variance)."""

    shift: Float[Any, " subjects"]
    variance: Float[Any, " subjects"]


class ErrorFactor(Hashable, Protocol):
    """`q` holds the factor's own parameters."""

    def start(self, rng: np.random.Generator, rows: Rows) -> PyTree: ...

    def elbo(self, rows: Rows, q: Any, values: Values) -> Float[Array, ""]:
        """The measurements' expected log-density, less the factor's KL from its prior."""

    def update(self, rows: Rows, q: Any, values: Values) -> PyTree: ...

    def update_values(
        self, rows: Rows, q: Any, values: Values, precision: Array, pull: Array
    ) -> Values:
        """The mixture adds pull x shift - precision x shift^2 / 2 to each log-density."""

    def noise(self, q: Any) -> Noise: ...


class Gamma(NamedTuple):
    shape: Float[Any, ""]
    rate: Float[Any, ""]


@dataclass(frozen=True)
class _ScaleFactor:
    """A row's log-density is power x log(rate) - rate x loss, plus a constant."""

    estimated: bool

    def start(self, rng: np.random.Generator, rows: Rows) -> Gamma:
        return Gamma(np.array(1.0), np.array(1.0))

    def _elbo(self, rows: Rows, q: Gamma, power: float, losses: Array, constants: Array) -> Array:
        fit = (rows.real * (constants - q.shape / q.rate * losses)).sum()
        if not self.estimated:
            return fit
        return fit + power * rows.real.sum() * expected_log(*q) - gamma_divergence(*q, *SCALE_PRIOR)

    def _update(self, rows: Rows, q: Gamma, power: float, losses: Array) -> Gamma:
        shape, rate = SCALE_PRIOR
        new = Gamma(shape + power * rows.real.sum(), rate + (rows.real * losses).sum())
        return new if self.estimated else q


class GaussianFactor(_ScaleFactor):
    """Normal error. The gamma factor is of its precision, as a multiple of the rows' own."""

    def elbo(self, rows: Rows, q: Gamma, values: Values) -> Float[Array, ""]:
        return self._elbo(
            rows, q, 0.5, self._losses(rows, values), -jnp.log(rows.sds) - LOG_ROOT_TAU
        )

    def update(self, rows: Rows, q: Gamma, values: Values) -> Gamma:
        return self._update(rows, q, 0.5, self._losses(rows, values))

    def update_values(
        self, rows: Rows, q: Gamma, values: Values, precision: Array, pull: Array
    ) -> Values:
        precisions = q.shape / q.rate / rows.sds**2
        variance = 1 / (precision + rows.total(precisions))
        return Values(variance * (pull + rows.total(precisions * rows.deviations)), variance)

    def noise(self, q: Gamma) -> Noise:
        return Noise("gaussian", log_factors=np.full((1, 1, 1), np.log(q.rate / q.shape) / 2))

    def _losses(self, rows: Rows, values: Values) -> Array:
        squares = (rows.deviations - rows.each(values.shift)) ** 2 + rows.each(values.variance)
        return squares / rows.sds**2 / 2


class LaplaceFactor(_ScaleFactor):
    """Laplace error. The gamma factor is of its rate, as a multiple of the rows' own."""

    def elbo(self, rows: Rows, q: Gamma, values: Values) -> Float[Array, ""]:
        return self._elbo(rows, q, 1, self._losses(rows, values), -jnp.log(2**0.5 * rows.sds))

    def update(self, rows: Rows, q: Gamma, values: Values) -> Gamma:
        return self._update(rows, q, 1, self._losses(rows, values))

    def update_values(
        self, rows: Rows, q: Gamma, values: Values, precision: Array, pull: Array
    ) -> Values:
        """A Newton step in the mean and a fixed-point one in the variance, cut if need be."""

        def height(at: Values) -> Array:
            of_mixture = pull * at.shift - precision * (at.shift**2 + at.variance) / 2
            losses = q.shape / q.rate * rows.total(self._losses(rows, at))
            return of_mixture - losses + jnp.log(at.variance) / 2

        slopes = jax.grad(lambda at: height(at).sum())(values)
        variance = 1 / jnp.maximum(1 / values.variance - 2 * slopes.variance, precision)
        sizes = jnp.array([0, 1, 1 / 2, 1 / 8])[:, None]
        tried = Values(
            values.shift + sizes * variance * slopes.shift,
            values.variance * (variance / values.variance) ** sizes,
        )
        best = jnp.argmax(jax.vmap(height)(tried), 0)[None]
        return Values(*(jnp.take_along_axis(a, best, 0)[0] for a in tried))

    def noise(self, q: Gamma) -> Noise:
        return Noise("laplace", log_factors=np.full((1, 1, 1), np.log(q.rate / q.shape)))

    def _losses(self, rows: Rows, values: Values) -> Array:
        gap, spread = (
            rows.deviations - rows.each(values.shift),
            jnp.sqrt(2 * rows.each(values.variance)),
        )
        distance = gap * erf(gap / spread) + spread * jnp.exp(-((gap / spread) ** 2)) / np.pi**0.5
        return 2**0.5 * distance / rows.sds
