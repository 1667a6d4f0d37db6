"""Births, deaths and swaps of one block, on the shared reversible-jump engine.

Idle slots hold proposals (Carlin and Chib 1995), so a move only switches slots on or off. Slots
keep their places, and so need not be exchangeable: slot j may be the coefficient of column j.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbayes._compat import partial_eval
from jaxbayes.infer._padded import Padded
from jaxbayes.infer._reversible_jump import Move, Proposal, State, reversible_jump
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group, Position

_JUMP_PROBABILITY = 0.8


class Context(NamedTuple):
    """`dropped` is the slot that was last switched off, or -1."""

    active: Bool[Array, " slots"]
    score: Float[Array, ""]
    dropped: Int[Array, ""]


def jump(
    target: Target,
    block: Group,
    moves: int,
    key: Array,
    position: Position,
    log_proposal: Float[Array, " slots"],
    power: Float[Array, ""],
) -> tuple[Position, Int[Array, ""]]:
    """The new position, and the slot that was last switched off."""
    name, slots = block.name, jnp.arange(block.capacity)
    assert name is not None

    def score_of(active: Array) -> Array:
        """The engine answers for the prior of the booleans."""
        return target.density(position | {name: active}, without=name).tempered(power)

    score, active = partial_eval(score_of, position[name]), position[name]

    def propose(uniform: Array, move: Move, state: State) -> Proposal:
        active, old = state.context.active, state.features.get(move.slot)
        idle = block.capacity - state.features.count
        new = jnp.where(~active & (ranks(~active) <= uniform * idle), slots, -1).max()
        active = (active & ~(move.removes & (slots == old))) | (move.adds & (slots == new))
        context = Context(
            active, score(active), jnp.where(move.removes, old, state.context.dropped)
        )
        undoing = jnp.where(move.removes, log_proposal[old], 0)
        doing = jnp.where(move.adds, jnp.where(new < 0, jnp.inf, log_proposal[new]), 0)
        log_ratio = context.score - state.context.score + undoing - doing
        return Proposal(state.features.put(move.slot, new), context, log_ratio)

    log_ratios = jnp.diff(target.log_counts(position, name), append=-jnp.inf)
    engine = reversible_jump(
        propose,
        partial(jnp.take, log_ratios, mode="clip"),
        moves=moves,
        jump_probability=_JUMP_PROBABILITY,
        draw_randomness=lambda key, moves: jax.random.uniform(key, (moves,)),
    )
    start = engine.init(active_slots(active), Context(active, score(active), jnp.array(-1, int)))
    end = engine.step(key, start)[0].context
    return position | {name: end.active}, end.dropped


def active_slots(active: Bool[Array, " slots"]) -> Padded:
    """Their indices as a padded set."""
    return Padded(jnp.argsort(~active).astype(int), active.sum())


def ranks(chosen: Bool[Array, " slots"]) -> Int[Array, " slots"]:
    """How many chosen slots come before each."""
    return jnp.cumsum(chosen) - chosen
