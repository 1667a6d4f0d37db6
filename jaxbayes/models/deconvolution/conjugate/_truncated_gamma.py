"""The density proportional to t^(shape - 1) exp(-rate t) on (0, 1].

The incomplete gamma function underflows where these fits need it, so the moments come from
quadrature in log t, on either side of the mode.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import special

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# How far the log-density falls before the rest is ignored.
_DEPTH = 25.0


class Moments(NamedTuple):
    """The log of the density's integral, and the means of t and of log t."""

    log_normaliser: Array
    mean: Array
    mean_log: Array


class _Nodes(NamedTuple):
    """In increasing log t. `masses` are relative to the density at the mode."""

    log_mode: Array
    offsets: Array
    masses: Array


def _nodes(shape: Array, rate: Array) -> _Nodes:
    """Gauss-Legendre nodes on each side of the mode, spaced more widely far from it."""
    log_mode = jnp.minimum(jnp.log(shape / rate), 0)
    bend, slope = jnp.minimum(shape, rate), jnp.maximum(shape - rate, 0)
    width = 1 / jnp.maximum(jnp.sqrt(bend) + slope, 1)
    below = jnp.minimum(_DEPTH / shape + jnp.sqrt(2 * _DEPTH / shape) + 1, _DEPTH / slope)
    below = jnp.minimum(below, _DEPTH / bend + jnp.sqrt(2 * _DEPTH / bend))
    above = jnp.minimum(jnp.log1p(_DEPTH / bend + jnp.sqrt(2 * _DEPTH / bend)), -log_mode)
    reaches = jnp.arcsinh(jnp.stack([below, above], -1) / width[..., None])[..., None]
    warped = (reaches * np.stack([_POINTS - 1, _POINTS + 1]) / 2).reshape(*shape.shape, -1)
    steps = (reaches * (_WEIGHTS / 2)).reshape(warped.shape) * width[..., None] * jnp.cosh(warped)
    offsets = width[..., None] * jnp.sinh(warped)
    falls = slope[..., None] * offsets - bend[..., None] * (jnp.expm1(offsets) - offsets)
    return _Nodes(log_mode, offsets, steps * jnp.exp(falls))


def moments(shape: ArrayLike, rate: ArrayLike) -> Moments:
    shape, rate = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(rate, float))
    log_mode, offsets, masses = _nodes(shape, rate)
    total = masses.sum(-1)
    return Moments(
        log_normaliser=shape * log_mode - jnp.minimum(shape, rate) + jnp.log(total),
        mean=jnp.exp(log_mode) * (masses * jnp.exp(offsets)).sum(-1) / total,
        mean_log=log_mode + (masses * offsets).sum(-1) / total,
    )


def draw(rng: np.random.Generator, shape: np.ndarray, rate: np.ndarray, size: int) -> np.ndarray:
    """As (size, component), by inversion on the host."""
    shares, below_one = 1 - rng.random((size, len(shape))), special.gammainc(shape, rate)
    inverted = special.gammaincinv(shape, shares * below_one) / rate
    # Where that underflows, all the mass is just under 1 and log t is exponential.
    return np.where(below_one > 1e-290, inverted, shares ** (1 / np.maximum(shape - rate, 1)))
