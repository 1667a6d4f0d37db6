"""The model as plain log-densities: true values are a mixture of normals, seen through error.

Everything is in standardised units. A likelihood holds rows of subjects, each with a weight, and
gives their log-densities when the true value is Normal(mean, exp(log_sd)).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, gammaln, logsumexp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxbayes.infer._shards import across_shards

LOG_ROOT_TAU = 0.9189385332046727
# An sd of 1e12. The prior of an empty slot reaches sds whose squares float32 cannot hold.
LARGEST_LOG_SD = 27.6
_SERIES_FROM = 5.0


class Prior(NamedTuple):
    """variance ~ InverseGamma(shape, rate), and mean ~ Normal(0, variance / mean_count).

    The weights are Dirichlet, with `concentration` on every slot.
    """

    shape: ArrayLike = 0.1
    rate: ArrayLike = 0.025
    mean_count: ArrayLike = 0.1
    concentration: ArrayLike = 0.1

    def log_density(self, mean: Array, log_sd: Array) -> Array:
        constant = self.shape * jnp.log(self.rate) - gammaln(self.shape) + jnp.log(2.0)
        of_sd = constant - 2 * self.shape * log_sd - self.rate * jnp.exp(-2 * log_sd)
        log_spread = log_sd - jnp.log(self.mean_count) / 2
        return of_sd - (mean * jnp.exp(-log_spread)) ** 2 / 2 - log_spread - LOG_ROOT_TAU

    def log_weight_density(self, log_weight: Array) -> Array:
        """Of the log of a gamma variable. Such variables over their sum are the weights."""
        return self.concentration * log_weight - jnp.exp(log_weight) - gammaln(self.concentration)


def log_normal(deviation: Array, variance: Array) -> Array:
    """The normal log-density at a deviation from its mean."""
    return -((deviation * lax.rsqrt(variance)) ** 2 + jnp.log(variance)) / 2 - LOG_ROOT_TAU


def log_normal_laplace(deviation: Array, sd: Array, scale: Array) -> Array:
    """The density of Normal(0, sd) plus Laplace(0, scale)."""
    z, ratio = deviation / sd, sd / scale
    return jnp.logaddexp(_one_side(z, ratio), _one_side(-z, ratio)) - jnp.log(2 * scale)


def _one_side(z: Array, ratio: Array) -> Array:
    """ratio^2 / 2 - ratio z + log Phi(z - ratio), whose terms cancel when ratio - z is large."""
    gap = ratio - z
    near, far = jnp.minimum(gap, _SERIES_FROM), jnp.maximum(gap, _SERIES_FROM)
    direct = ratio * (ratio / 2 - z) + jnp.log(erfc(near / jnp.sqrt(2.0)) / 2)
    # Laplace's continued fraction for the reciprocal of Mills's ratio.
    fraction = far
    for depth in range(8, 0, -1):
        fraction = far + depth / fraction
    return jnp.where(gap < _SERIES_FROM, direct, -z * z / 2 - LOG_ROOT_TAU - jnp.log(fraction))


class GaussianError(NamedTuple):
    """`y` are the subjects' means, and `variance` is that of their errors."""

    weight: Float[Any, " rows"]
    y: Float[Any, " rows"]
    variance: Float[Any, " rows"]

    def log_density(self, mean: Array, log_sd: Array) -> Float[Array, "... rows"]:
        return log_normal(self.y - mean[..., None], jnp.exp(2 * log_sd)[..., None] + self.variance)


class LaplaceError(NamedTuple):
    """One measurement of each subject."""

    weight: Float[Any, " rows"]
    y: Float[Any, " rows"]
    variance: Float[Any, " rows"]

    def log_density(self, mean: Array, log_sd: Array) -> Float[Array, "... rows"]:
        scale = jnp.sqrt(self.variance / 2)
        return log_normal_laplace(self.y - mean[..., None], jnp.exp(log_sd)[..., None], scale)


class AnyError(NamedTuple):
    """Each subject's likelihood as masses on a grid of true values, up to a constant.

    `blur` is added to a component's variance, so that none can slip between the points.
    """

    weight: Float[Any, " rows"]
    masses: Float[Any, "points rows"]
    grid: Float[Any, " points"]
    blur: Float[Any, " points"]

    def log_density(self, mean: Array, log_sd: Array) -> Float[Array, "... rows"]:
        return self.log_integral(self.on_grid(mean, log_sd))

    def on_grid(self, mean: Array, log_sd: Array) -> Float[Array, "... points"]:
        variance = jnp.exp(2 * log_sd)[..., None] + self.blur
        return jnp.exp(log_normal(self.grid - mean[..., None], variance))

    def log_integral(self, density: Float[Array, "... points"]) -> Float[Array, "... rows"]:
        # The floor is high enough that its square, in a second derivative, does not underflow.
        return jnp.log(density @ self.masses + 1e-18)


Likelihood = GaussianError | LaplaceError | AnyError


def mixture_log_density(
    rows: Likelihood,
    log_weights: Float[Array, " slots"],
    means: Float[Array, " slots"],
    log_sds: Float[Array, " slots"],
) -> Float[Array, " rows"]:
    """Of each row's measurements, with its true value integrated out."""
    if isinstance(rows, AnyError):
        return rows.log_integral(jnp.exp(log_weights) @ rows.on_grid(means, log_sds))
    return logsumexp(log_weights[:, None] + rows.log_density(means, log_sds), 0)


def sum_over_blocks(function: PyTree, blocks: Likelihood) -> PyTree:
    """Likelihoods come in blocks of rows, so that memory does not grow with the data."""
    first = jax.tree.map(lambda a: a[0], blocks)
    if len(blocks.weight) == 1:
        return across_shards(function(first))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first))
    sums, _ = lax.scan(
        lambda a, rows: (jax.tree.map(jnp.add, a, function(rows)), None), zeros, blocks
    )
    return across_shards(sums)
