"""Draws an index in proportion to its weight, without a cumulative sum over all the weights.

That sum would cost more than the rest of a move, so the search descends a tree of block totals.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_BRANCHES = 16


def pick_weighted(uniform: Float[Array, ""], weights: Float[Array, " n"]) -> Int[Array, ""]:
    """An index of positive weight, or 0 if there is none."""
    levels: list[Array] = []
    while not levels or len(weights) > 1:
        levels.append(jnp.pad(weights, (0, -len(weights) % _BRANCHES)).reshape(-1, _BRANCHES))
        weights = levels[-1].sum(1)
    index, target = jnp.array(0), uniform * weights[0]
    for level in reversed(levels):
        block = lax.dynamic_index_in_dim(level, index, keepdims=False)
        before = jnp.where(np.tri(_BRANCHES, k=-1, dtype=bool), block, 0).sum(1)
        reached = (before <= target) & (block > 0)
        index = index * _BRANCHES + jnp.where(reached, jnp.arange(_BRANCHES), 0).max()
        target -= jnp.where(reached, before, 0).max()
    return index
