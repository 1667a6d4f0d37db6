"""The one ascent loop: repeats an update until its objective has stopped rising."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbayes.infer._engine import Engine, choose


class State(NamedTuple):
    """`record` is the objective at its last real rise, which was `idle` steps ago."""

    position: PyTree
    objective: Float[Any, ""]
    record: Float[Any, ""]
    idle: Int[Any, ""]
    steps: Int[Any, ""]
    settled: Bool[Any, ""]


def ascent(
    update: Callable[[Array, PyTree, Int[Array, ""]], tuple[PyTree, Float[Array, ""]]],
    *,
    tolerance: ArrayLike,
    patience: int,
    least_steps: ArrayLike = 0,
) -> Engine:
    """Build an optimiser whose `init(position)` makes the state. A settled state stays as it is.

    Args:
        update: `(key, position, steps so far) -> (new position, its objective)`.
        tolerance, patience: It settles when `patience` steps together gain less than `tolerance`.
        least_steps: Steps before the objective counts, as while a temperature changes.
    """

    def init(position: PyTree) -> State:
        lowest, none = jnp.array(-jnp.inf, float), jnp.array(0, int)
        return State(jax.tree.map(jnp.asarray, position), lowest, lowest, none, none, none > 0)

    def step(key: Array, state: State) -> tuple[State, None]:
        position, objective = update(key, state.position, state.steps)
        rose = (objective > state.record + tolerance) | (state.steps < least_steps)
        record, idle = jnp.where(rose, objective, state.record), jnp.where(rose, 0, state.idle + 1)
        moved = State(position, objective, record, idle, state.steps + 1, idle >= patience)
        return choose(state.settled, state, moved), None

    return Engine(init, step)
