"""Redraw a few coefficients together while one column of a regression is swapped for another.

With a Gaussian prior this is the same as integrating them out. It is written as a proposal whose
density enters the ratio because marginal likelihoods are differences of terms as large as
n x SNR ** 2, which float32 cannot take. Here rounding can only make the proposal a little worse.

The matrices are nested lists of scalars. At this size unrolled arithmetic is many times faster
than a call to LAPACK, and lets XLA compile the whole loop of moves as one function.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Triangle = list[list[Scalar]]


class Column(NamedTuple):
    """A column of the design, with its coefficient's present value and prior precision."""

    values: Float[Array, " n"]
    coefficient: Scalar
    precision: Scalar


class Redraw(NamedTuple):
    """`log_ratio` has the priors and proposal densities of the coefficients, and no likelihood."""

    shifts: list[Scalar]
    coefficient: Scalar
    log_ratio: Scalar


def redraw(
    kept: Sequence[Column],
    old: Column,
    new: Column,
    residuals: Float[Array, " n"],
    normals: Float[Array, " kept+1"],
) -> Redraw:
    """Draw the coefficient of `new`, and shifts for those of `kept`, once `old` is gone.

    The noise has unit variance. A column that is absent has zeros for its values and coefficient.
    """
    columns, size = [*kept, old, new], len(kept)
    gram = inner_products([*(column.values for column in columns), residuals])
    # The share of the diagonal keeps collinear columns apart under rounding.
    rounding = 10 * jnp.finfo(residuals.dtype).eps
    ridge = [column.precision + rounding * gram[i][i] for i, column in enumerate(columns)]
    for i, column in enumerate(columns):
        gram[i][i] += ridge[i]
        gram[-1][i] -= ridge[i] * column.coefficient
    *factor, old_row, new_row, residual_row = _eliminate(gram, ridge[:size])

    old_precision = jnp.maximum(old_row[size], ridge[size])
    new_precision = jnp.maximum(new_row[size + 1], ridge[size + 1])
    pull = residual_row[size + 1] + old.coefficient * new_row[size]
    coefficient = pull / new_precision + normals[size] * lax.rsqrt(new_precision)
    targets = [
        residual_row[i] + old.coefficient * old_row[i] - coefficient * new_row[i] + normals[i]
        for i in range(size)
    ]
    shifts = _back_substitute(factor, targets)

    # The reverse move would need these normal draws to give back the present coefficients.
    reverse_normals = [*residual_row[:size], residual_row[size] * lax.rsqrt(old_precision)]
    log_ratio = (
        sum(normals[i] ** 2 - reverse**2 for i, reverse in enumerate(reverse_normals))
        + jnp.log(old_precision / old.precision * (new.precision / new_precision))
        + old.precision * old.coefficient**2
        - new.precision * coefficient**2
        - sum(c.precision * s * (2 * c.coefficient + s) for c, s in zip(kept, shifts, strict=True))
    ) / 2
    return Redraw(shifts, coefficient, log_ratio)


def inner_products(vectors: Sequence[Float[Array, " n"]]) -> Triangle:
    """The lower triangle of the Gram matrix, in one pass over the data."""
    products = [a * b for i, a in enumerate(vectors) for b in vectors[: i + 1]]
    sums = iter(reduce_each(jnp.add, 0, products))
    return [[next(sums) for _ in range(i + 1)] for i in range(len(vectors))]


def reduce_each(
    combine: Callable[[Array, Array], Array], start: float, vectors: Sequence[Array]
) -> list[Array]:
    """Reduce several vectors in one pass. XLA's CPU code for a lone reduction is far slower."""
    starts = [jnp.asarray(start, vector.dtype) for vector in vectors]
    last_axis = (vectors[0].ndim - 1,)
    return lax.reduce(list(vectors), starts, lambda a, b: list(map(combine, a, b)), last_axis)


def _eliminate(matrix: Triangle, smallest_pivots: Sequence[Scalar]) -> Triangle:
    """Cholesky's method on the leading columns. The rest is left as their Schur complement."""
    rows = [list(row) for row in matrix]
    for k, smallest in enumerate(smallest_pivots):
        rows[k][k] = jnp.sqrt(jnp.maximum(rows[k][k], smallest))
        for i in range(k + 1, len(rows)):
            rows[i][k] /= rows[k][k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= rows[i][k] * rows[j][k]
    return rows


def _back_substitute(factor: Triangle, targets: Sequence[Scalar]) -> list[Scalar]:
    """Solve factor.T @ solution = targets."""
    solution = list(targets)
    for i in reversed(range(len(factor))):
        solution[i] /= factor[i][i]
        for j in range(i):
            solution[j] -= factor[i][j] * solution[i]
    return solution
