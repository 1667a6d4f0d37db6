"""Least squares of a target on a few kept columns and each of many candidates in turn."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.infer._reduce import reduce_each


class Kept(NamedTuple):
    """Whitened columns whose means are refitted, and the penalty on each mean's square."""

    values: Float[Array, "kept n"]
    means: Float[Array, " kept"]
    ridge: Float[Array, " kept"]


class Projection(NamedTuple):
    """With m of a candidate, the kept means shift by `shifts` - m `displaced`.

    The fit then gains m `pull` - m ** 2 `curvature` / 2. `squares` are the candidates' own.
    """

    shifts: Float[Array, " kept"]
    displaced: Float[Array, "kept kernels places"]
    squares: Float[Array, "kernels places"]
    pull: Float[Array, "kernels places"]
    curvature: Float[Array, "kernels places"]


def project(
    kept: Kept, target: Float[Array, " n"], candidates: list[Float[Array, "places n"]]
) -> Projection:
    """`candidates` has the whitened values of each kernel at every place."""
    size, rounding = len(kept.means), 10 * jnp.finfo(target.dtype).eps
    # Without the barrier XLA works the rows out again for every candidate.
    rows = lax.optimization_barrier(jnp.concatenate([kept.values, target[None]]))
    # At these shapes a matrix product is several times slower on a CPU than fused sums.
    gram = jnp.stack(reduce_each(jnp.add, 0, [rows * row for row in rows]))
    by_kernel = [reduce_each(jnp.add, 0, [a * b for b in (*rows, a)]) for a in candidates]
    sums = jnp.concatenate([a for by_row in zip(*by_kernel, strict=True) for a in by_row])
    cross, (along_target, squares) = jnp.split(sums.reshape(size + 2, -1), [size])

    # The share of the diagonal keeps collinear columns apart under rounding.
    ridge = kept.ridge + rounding * jnp.diagonal(gram)[:size]
    slopes = gram[:size, size] - kept.ridge * kept.means
    solved = _solve(gram[:size, :size], ridge, jnp.column_stack([slopes, cross]))
    shifts, displaced = solved[:, 0], solved[:, 1:]
    pull = along_target - (shifts[:, None] * cross).sum(0)
    curvature = jnp.maximum(squares - (displaced * cross).sum(0), rounding * squares)
    each = displaced, squares, pull, curvature
    return Projection(shifts, *(a.reshape(*a.shape[:-1], len(candidates), -1) for a in each))


def _solve(gram: Array, ridge: Float[Array, " k"], sides: Float[Array, "k m"]) -> Array:
    """Gauss-Jordan elimination, which at this size is far quicker than a call to LAPACK."""
    size = len(ridge)
    system = jnp.hstack([gram + jnp.diag(ridge), sides])
    for k in range(size):
        pivot_row = system[k] / jnp.maximum(system[k, k], ridge[k])
        cleared = system - system[:, k, None] * pivot_row
        system = jnp.where(np.arange(size)[:, None] == k, pivot_row, cleared)
    return system[:, size:]
