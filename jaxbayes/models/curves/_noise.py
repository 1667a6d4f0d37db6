"""The noise models. Each reduces to white Gaussian noise, so one set of moves serves them all."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float

from jaxbayes.infer._gamma import draw_gamma

NOISE_MODELS = ("gaussian", "student", "ar1")

# Fixed: were it learned, narrow features would take over the outliers and it would drift upwards.
STUDENT_DEGREES_OF_FREEDOM = 3.0


class Data(NamedTuple):
    """A standardised series, sorted by x and padded.

    Attributes:
        inverse_scale: Row i has noise of scale sigma / inverse_scale[i]. It is 0 on padding.
        lag: Sampling steps since the row before, for AR(1) noise. It is infinite on the first
            row and on padding.
    """

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    inverse_scale: Float[Array, " n"]
    lag: Float[Array, " n"]

    @property
    def observed(self) -> Array:
        return self.inverse_scale > 0


class Whitener(NamedTuple):
    """A bidiagonal map that makes the noise independent, with equal variance."""

    diagonal: Float[Array, " n"]
    below: Float[Array, " n"] | None = None

    def __call__(self, values: Float[Array, "... n"]) -> Float[Array, "... n"]:
        if self.below is None:
            return self.diagonal * values
        return self.diagonal * values - self.below * previous(values)

    def transposed(self, values: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The transposed map, which lets one side of a product do the whitening of the other."""
        if self.below is None:
            return self.diagonal * values
        return self.diagonal * values - previous((self.below * values)[..., ::-1])[..., ::-1]

    def scaled(self, factor: Array) -> "Whitener":
        return Whitener(self.diagonal * factor, None if self.below is None else self.below * factor)

    def log_determinant(self) -> Float[Array, ""]:
        return jnp.log(jnp.where(self.diagonal > 0, self.diagonal, 1)).sum()


def whitener(noise: str, data: Data, log_autocorrelation: Float[Array, ""]) -> Whitener:
    """Whitens to scale sigma. Under AR(1), sigma is the marginal standard deviation."""
    if noise != "ar1":
        return Whitener(data.inverse_scale)
    log_correlation = data.lag * log_autocorrelation
    gain = 1 / jnp.sqrt(-jnp.expm1(2 * log_correlation))
    below = gain * jnp.exp(log_correlation) * previous(data.inverse_scale)
    return Whitener(gain * data.inverse_scale, below)


def log_likelihood(
    noise: str,
    data: Data,
    residuals: Float[Array, " n"],
    sigma: Float[Array, ""],
    log_autocorrelation: Float[Array, ""],
) -> Float[Array, ""]:
    """Of the residuals under a noise model, with its normalising constant."""
    whiten = whitener(noise, data, log_autocorrelation).scaled(1 / sigma)
    z = whiten(residuals)
    each = (
        stats.t.logpdf(z, STUDENT_DEGREES_OF_FREEDOM)
        if noise == "student"
        else stats.norm.logpdf(z)
    )
    return jnp.where(data.observed, each, 0).sum() + whiten.log_determinant()


def draw_student_weights(
    key: Array,
    z: Float[Array, " n"],
    inverse_temperature: Float[Array, ""],
    gamma: Callable[[Array, Array], Array] = draw_gamma,
) -> Float[Array, " n"]:
    """Precisions given which tempered Student-t noise is Gaussian, at standardised residuals z."""
    degrees = STUDENT_DEGREES_OF_FREEDOM
    shape = jnp.full_like(z, inverse_temperature * (degrees + 1) / 2)
    return 2 * gamma(key, shape) / (degrees + z * z)


def previous(values: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Each row's value in the row before, with 0 for the first."""
    return jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])
