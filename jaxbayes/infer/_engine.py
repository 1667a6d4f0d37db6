"""What every engine has in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


class Engine(NamedTuple):
    """`init(...) -> state` and `step(key, state) -> (state, info)`, over immutable pytrees."""

    init: Callable[..., Any]
    step: Callable[[Array, Any], tuple[Any, Any]]


def choose(condition: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Bool[Array, ""], update: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """A loop of one round or none. Unlike `lax.cond`, it updates large arrays in place."""
    return jax.lax.fori_loop(0, condition.astype(int), lambda _, state: update(state), state)
