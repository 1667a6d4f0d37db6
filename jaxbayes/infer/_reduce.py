"""Reductions in the form that XLA compiles best inside a loop of small steps."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def reduce_each(
    combine: Callable[[Array, Array], Array], start: float, vectors: Sequence[Array]
) -> list[Array]:
    """Reduce several vectors in one pass. XLA's CPU code for a lone reduction is far slower."""
    starts = [jnp.asarray(start, vector.dtype) for vector in vectors]
    last_axis = (vectors[0].ndim - 1,)
    return lax.reduce(list(vectors), starts, lambda a, b: list(map(combine, a, b)), last_axis)
