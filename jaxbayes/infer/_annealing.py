"""Simulated annealing (Kirkpatrick and others 1983), which maximises any objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbayes._limits import check_count
from jaxbayes.infer._engine import Engine, choose
from jaxbayes.infer._precision import precise_engine


class State(NamedTuple):
    """The current position, and the number of steps that the schedule has run."""

    position: PyTree
    steps: Int[Array, ""]


class Info(NamedTuple):
    """How many of a step's moves were taken, and what they added to the objective."""

    accepted: Int[Array, ""]
    gain: Float[Array, ""]


def simulated_annealing(
    propose: Callable[[PyTree, PyTree, Float[Array, ""]], tuple[PyTree, Float[Array, ""]]],
    schedule: Callable[[Int[Array, ""]], ArrayLike],
    *,
    moves: int = 1,
    draw_randomness: Callable[[Array, int], PyTree] = jax.random.split,
) -> Engine:
    """Build an optimiser whose `init(position)` makes the state.

    A move that loses is taken with probability exp(gain / temperature).

    Args:
        propose: `(randomness, position, temperature) -> (new position, gain in the objective)`.
            A gain of NaN or -inf is a rejection.
        schedule: `steps so far -> temperature`. At 0 only gains are taken.
        moves: Moves in one `step`, all at one temperature.
        draw_randomness: `(key, moves) -> ` a pytree with a row for each call of `propose`. The
            default gives each a key.
    """
    check_count("moves", moves, 1)

    def init(position: PyTree) -> State:
        return jax.tree.map(jnp.asarray, State(position, jnp.array(0)))

    def step(key: Array, state: State) -> tuple[State, Info]:
        temperature = jnp.asarray(schedule(state.steps), float)

        def try_move(position: PyTree, inputs: PyTree) -> tuple[PyTree, Any]:
            randomness, tolerated_loss = inputs
            candidate, gain = propose(randomness, position, temperature)
            accept = gain > -tolerated_loss
            return choose(accept, candidate, position), (accept, jnp.where(accept, gain, 0))

        engine_key, model_key = jax.random.split(key)
        losses = temperature * jax.random.exponential(engine_key, (moves,))
        inputs = draw_randomness(model_key, moves), losses
        position, (accepted, gains) = lax.scan(try_move, state.position, inputs)
        return State(position, state.steps + 1), Info(accepted.sum(), gains.sum())

    return precise_engine(init, step)
