"""Distributions on binary vectors in proportion to exp(g' A g), for a symmetric matrix A."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.models.selection._model import dot


def log_mass(matrix: Float[Array, "p p"], bits: Float[Array, "... p"]) -> Float[Array, "..."]:
    """g' A g, for each vector."""
    return (dot(bits, matrix) * bits).sum(-1)


def gibbs_sweep(
    key: Array, matrix: Float[Array, "p p"], bits: Float[Array, " p"]
) -> Float[Array, " p"]:
    """Draw each bit in turn, given the others."""
    thresholds = jax.random.logistic(key, bits.shape, bits.dtype)

    def update(j: Array, bits: Array) -> Array:
        bit = _log_odds(matrix, bits, j) > thresholds[j]
        return lax.dynamic_update_index_in_dim(bits, bit.astype(bits.dtype), j, 0)

    return lax.fori_loop(0, len(bits), update, bits)


def mean_field_sweep(matrix: Float[Array, "p p"], means: Float[Array, " p"]) -> Float[Array, " p"]:
    """Set each bit's mean in turn, given the others' means."""

    def update(j: Array, means: Array) -> Array:
        mean = jax.nn.sigmoid(_log_odds(matrix, means, j))
        return lax.dynamic_update_index_in_dim(means, mean, j, 0)

    return lax.fori_loop(0, len(means), update, means)


def log_mass_of_distinct(matrix: Float[Array, "p p"], bits: Float[Array, "n p"]) -> Array:
    """A lower bound on log Z. With few temperatures, SMC's own estimate is far too high."""
    signs = 2 * bits - 1
    repeats = jnp.tril(dot(signs, signs.T) == bits.shape[1], -1).any(1)
    return jax.nn.logsumexp(jnp.where(repeats, -jnp.inf, log_mass(matrix, bits)))


def _log_odds(matrix: Float[Array, "p p"], bits: Float[Array, " p"], j: Array) -> Array:
    """Of bit j, given the others."""
    row = matrix[j]
    return row[j] + 2 * dot(bits, jnp.where(jnp.arange(len(row)) == j, 0, row))
