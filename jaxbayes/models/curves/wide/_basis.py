"""Marginal likelihoods from an orthonormal basis, in dense arrays with no loop of unknown length.

With its coefficient in units of its prior sd, a feature is a column: a 1 in a prior row of its own,
above its whitened values. The coefficients integrate out to the least-squares residuals of the
target on those columns, and their volume. An idle slot has the 1 alone, which changes neither.
Values are given with zeros in the priors' rows.

Inverting the Gram matrix would square the condition number, which float32 cannot bear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Basis(NamedTuple):
    """Orthonormal `vectors` that span the columns, and the target's `residuals` outside them."""

    vectors: Float[Array, "slots slots+n"]
    residuals: Float[Array, " slots+n"]


class Vacancy(NamedTuple):
    """A basis without the column of `slot`. `free` is the mixture of its vectors that is zero."""

    basis: Basis
    slot: Int[Array, ""]
    free: Float[Array, " slots"]


def build(values: Float[Array, "slots slots+n"], target: Float[Array, " slots+n"]) -> Basis:
    """By modified Gram-Schmidt, which takes the fewest kernels for a column."""
    slots = jnp.arange(len(values))

    def take_out(columns: Array, slot: Array) -> tuple[Array, None]:
        column = lax.dynamic_index_in_dim(columns, slot, keepdims=False)
        shares = jnp.where(slots > slot, columns @ column / (column @ column), 0)
        return columns - shares[:, None] * column, None

    columns = values + jnp.eye(len(values), values.shape[1], dtype=values.dtype)
    vectors = jax.vmap(_unit)(lax.scan(take_out, columns, slots, unroll=4)[0])
    # Rounding leaves them slightly askew. Each step of Newton and Schulz squares that error.
    for _ in range(2):
        vectors += outside(vectors, vectors) / 2
    return Basis(vectors, outside(vectors, outside(vectors, target)))


def remove(basis: Basis, slot: Int[Array, ""]) -> Vacancy:
    """Only the slot's column has anything in its prior row, so that row gives its own direction."""
    vectors, residuals = basis
    own = vectors[:, slot]
    squared_length = own @ own
    direction = own @ vectors / squared_length
    without = Basis(vectors - own[:, None] * direction, residuals - residuals[slot] * direction)
    return Vacancy(without, slot, own * lax.rsqrt(squared_length))


def column(vacancy: Vacancy, values: Float[Array, "... slots+n"]) -> Float[Array, "... slots+n"]:
    """That of a feature in the vacant slot."""
    return jnp.where(jnp.arange(values.shape[-1]) == vacancy.slot, 1, values)


def insert(vacancy: Vacancy, new: Float[Array, " slots+n"]) -> Basis:
    """`new` is the part of a column that lies `outside` the basis."""
    vectors, residuals = vacancy.basis
    vector = _unit(outside(vectors, new))
    return Basis(
        vectors + vacancy.free[:, None] * vector, residuals - (residuals @ vector) * vector
    )


def outside(vectors: Float[Array, "slots rows"], columns: Float[Array, "... rows"]) -> Array:
    """The part of each column that the vectors do not span."""
    return columns - (columns @ vectors.T) @ vectors


def log_marginal(residuals: Float[Array, " rows"], new: Float[Array, "... rows"]) -> Array:
    """With one more column, whose part outside the basis is `new`.

    The new residuals are formed and then squared. A difference of sums would lose its digits.
    """
    squared_length = (new * new).sum(-1)
    left = residuals - ((new * residuals).sum(-1) / squared_length)[..., None] * new
    return -((left * left).sum(-1) + jnp.log(squared_length)) / 2


def approximate_log_marginal(
    residuals: Float[Array, " rows"], squares: Array, spanned: Array, products: Array
) -> Array:
    """The same from sums alone, which lose digits where a column is all but spanned.

    Args:
        squares, spanned: The squared lengths of each feature's values, and of their projection.
        products: Those of its values with the residuals.
    """
    rounding = 8 * jnp.finfo(squares.dtype).eps * squares
    squared_length = 1 + jnp.maximum(squares - spanned, rounding)
    left = residuals @ residuals - products**2 / squared_length
    return -(left + jnp.log(squared_length)) / 2


def draw_change(
    basis: Basis, misfit: Float[Array, " slots+n"], normals: Float[Array, " slots"]
) -> Float[Array, " slots"]:
    """What to add to coefficients that leave this `misfit`, to make them a posterior draw."""
    return (basis.vectors @ misfit + normals) @ basis.vectors[:, : len(normals)]


def _unit(vector: Float[Array, " rows"]) -> Float[Array, " rows"]:
    return vector * lax.rsqrt(vector @ vector)
