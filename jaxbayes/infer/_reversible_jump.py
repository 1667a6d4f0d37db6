"""Reversible-jump MCMC (Green 1995) over a set of exchangeable features.

The target is p(J) p(feature 1) ... p(feature J) times a likelihood, cut off at the capacity.
The engine picks the moves, keeps the books on J and accepts or rejects. The model proposes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxbayes._errors import InputError, check_integer
from jaxbayes.infer._engine import Engine, choose
from jaxbayes.infer._padded import Padded

MOVE_NAMES = ("birth", "death", "update")


class Move(NamedTuple):
    """A birth adds a feature, a death removes one, and an update does both in one slot."""

    removes: Bool[Array, ""]
    adds: Bool[Array, ""]
    slot: Int[Array, ""]


class Proposal(NamedTuple):
    """A model's answer to a `Move`.

    Attributes:
        features: The set with the new feature put in `move.slot`. Other slots may change too.
            The engine sets the count, and closes the gap after a death.
        context: The rest of the proposed state, such as running residuals.
        log_ratio: The log Metropolis-Hastings ratio, less the prior of J and the choice of move
            and slot. For features born from their prior it is the log likelihood ratio.
    """

    features: Padded
    context: PyTree
    log_ratio: Float[Array, ""]


class State(NamedTuple):
    features: Padded
    context: PyTree


class Info(NamedTuple):
    """Counts by move (birth, death, update), and of births refused because the set was full."""

    proposed: Int[Array, " 3"]
    accepted: Int[Array, " 3"]
    overflows: Int[Array, ""]


def reversible_jump(
    propose: Callable[[PyTree, Move, State], Proposal],
    log_count_ratio: Callable[[Int[Array, ""]], Float[Array, ""]],
    *,
    moves: int = 1,
    jump_probability: float = 0.5,
    draw_randomness: Callable[[Array, int], PyTree] = jax.random.split,
) -> Engine:
    """Build a sampler whose `init(features, context)` makes the state.

    Args:
        propose: `(randomness, move, state) -> Proposal`, for all three moves without branching.
            A ratio of NaN or -inf is a rejection.
        log_count_ratio: `J -> log p(J + 1) - log p(J)`.
        moves: Moves in one `step`.
        jump_probability: Share of the moves that are births or deaths, half each.
        draw_randomness: `(key, moves) -> ` a pytree with a row for each call of `propose`. The
            default gives each a key. Drawing the numbers themselves here is far faster.
    """
    check_integer("moves", moves, 1)
    if not 0 <= jump_probability <= 1:
        raise InputError(f"jump_probability must be from 0 to 1; got {jump_probability!r}.")

    def init(features: Padded, context: PyTree = None) -> State:
        return jax.tree.map(jnp.asarray, State(features, context))

    def try_move(state: State, inputs: PyTree) -> tuple[State, Any]:
        birth, death, pick, log_uniform, randomness = inputs
        count, capacity = state.features.count, state.features.capacity
        last = jnp.maximum(count - 1, 0)
        slot = jnp.where(birth, count, jnp.minimum((pick * count).astype(count.dtype), last))
        proposal = propose(randomness, Move(removes=~birth, adds=~death, slot=slot), state)

        # Births and deaths are tried equally often at every J, and impossible ones are rejected,
        # so neither J = 0 nor a full set needs a correction.
        log_growth = log_count_ratio(jnp.where(death, last, count))
        log_ratio = proposal.log_ratio + jnp.where(birth, log_growth, 0)
        log_ratio -= jnp.where(death, log_growth, 0)
        overflow = birth & (count == capacity)
        accept = (birth | (count > 0)) & ~overflow & (log_uniform < log_ratio)

        features = proposal.features
        features = features.put(jnp.where(death, slot, capacity), features.get(last))
        features = features._replace(count=count + birth - death)
        return choose(accept, State(features, proposal.context), state), (accept, overflow)

    def step(key: Array, state: State) -> tuple[State, Info]:
        engine_key, model_key = jax.random.split(key)
        kind, pick, uniform = jax.random.uniform(engine_key, (3, moves))
        birth = kind < jump_probability / 2
        death = ~birth & (kind < jump_probability)
        inputs = birth, death, pick, jnp.log1p(-uniform), draw_randomness(model_key, moves)
        state, outcomes = lax.scan(try_move, state, inputs)
        accepted, overflow = outcomes
        proposed = jnp.stack([birth, death, ~birth & ~death])
        return state, Info(proposed.sum(1), (proposed & accepted).sum(1), overflow.sum())

    return Engine(init, step)


def log_poisson_ratio(rate: Float[Array, ""], count: Int[Array, ""]) -> Float[Array, ""]:
    """log p(J + 1) - log p(J) for J ~ Poisson(M), which is log M / (J + 1)."""
    return jnp.log(rate / (count + 1))
