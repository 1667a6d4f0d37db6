"""The one restart loop: many runs of an optimiser as a single vectorised program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbayes.infer._engine import Engine
from jaxbayes.infer._precision import precise_engine


class Info(NamedTuple):
    """Each restart's own info and objective after the step, and the index of the highest."""

    restarts: PyTree
    objectives: Float[Array, " restarts"]
    best: Int[Array, ""]


def batched_restarts(engine: Engine, objective: Callable[[PyTree], Float[Array, ""]]) -> Engine:
    """Run an engine from many starts at once. A restart whose objective is NaN is never the best.

    The arguments of `init`, and the state, have a leading axis over restarts. A restart's key
    depends on its index alone, so more restarts leave the earlier ones as they were.

    Args:
        engine: The optimiser of one restart.
        objective: `its state -> ` the value to maximise.
    """

    def step(key: Array, states: PyTree) -> tuple[PyTree, Info]:
        states, info = step_restarts(engine, 0, key, states)
        objectives = jax.vmap(objective)(states)
        best = jnp.argmax(jnp.where(jnp.isnan(objectives), -jnp.inf, objectives))
        return states, Info(info, objectives, best)

    return precise_engine(jax.vmap(engine.init), step)


def step_restarts(
    engine: Engine, first: ArrayLike, key: Array, states: PyTree
) -> tuple[PyTree, PyTree]:
    """One step of the restarts numbered from `first`, which may be a part of a larger batch."""

    def step_one(index: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        return engine.step(jax.random.fold_in(key, index), state)

    return jax.vmap(step_one)(jnp.arange(len(jax.tree.leaves(states)[0])) + first, states)
