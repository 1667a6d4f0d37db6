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

from jaxbayes._errors import InputError
from jaxbayes._limits import check_count
from jaxbayes.infer._engine import Engine, choose, when
from jaxbayes.infer._padded import Padded
from jaxbayes.infer._precision import precise_engine
from jaxbayes.infer._weighted import pick_weighted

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
    """The set of features, and whatever else the model's proposals keep up to date."""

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
    follow_prior: bool = False,
    removal_weights: Callable[[Padded], Float[Array, " capacity"]] | None = None,
    commit: Callable[[PyTree, PyTree], PyTree] | None = None,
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
        follow_prior: Scale the chance of a birth by min(1, p(J + 1) / p(J)), and that of a death
            by min(1, p(J - 1) / p(J)). The moves saved become updates.
        removal_weights: `features -> ` a positive weight for each slot, by which deaths choose.
            The default chooses evenly.
        commit: `(context, proposal.context) -> context`, run only for a move that is accepted.
            It suits a context that costs more to update than a move does to judge.
    """
    check_count("moves", moves, 1)
    if not 0 <= jump_probability <= 1:
        raise InputError(f"jump_probability must be from 0 to 1; got {jump_probability!r}.")

    def init(features: Padded, context: PyTree = None) -> State:
        return jax.tree.map(jnp.asarray, State(features, context))

    def pick_move(features: Padded, kind: Array, pick: Array) -> Move:
        count, last = features.count, jnp.maximum(features.count - 1, 0)
        births = deaths = jnp.asarray(jump_probability / 2)
        if follow_prior:
            births *= jnp.exp(jnp.minimum(log_count_ratio(count), 0))
            deaths *= jnp.where(count > 0, jnp.exp(jnp.minimum(-log_count_ratio(last), 0)), 0)
        birth = kind < births
        death = ~birth & (kind < births + deaths)
        slot = jnp.minimum((pick * count).astype(count.dtype), last)
        if removal_weights is not None:
            weights = jnp.where(features.active, removal_weights(features), 0)
            slot = jnp.where(death, pick_weighted(pick, weights).astype(count.dtype), slot)
        return Move(removes=~birth, adds=~death, slot=jnp.where(birth, count, slot))

    def log_growth(larger: Padded, slot: Array) -> Array:
        """The engine's share of the ratio of the birth that gives `larger`. A death undoes it."""
        # A move that is impossible is rejected, so neither J = 0 nor a full set needs a correction.
        # Chances that follow the prior cancel it.
        log_ratio = jnp.zeros(()) if follow_prior else log_count_ratio(larger.count - 1)
        if removal_weights is not None:
            weights = jnp.where(larger.active, removal_weights(larger), 0)
            chosen = lax.dynamic_index_in_dim(weights, slot, keepdims=False)
            log_ratio += jnp.log(larger.count * chosen / weights.sum())
        return log_ratio

    def try_move(state: State, inputs: PyTree) -> tuple[State, Any]:
        kind, pick, log_uniform, randomness = inputs
        count, capacity = state.features.count, state.features.capacity
        move = pick_move(state.features, kind, pick)
        birth, death, last = ~move.removes, ~move.adds, jnp.maximum(count - 1, 0)
        proposal = propose(randomness, move, state)
        features, context, log_ratio = proposal.features, proposal.context, proposal.log_ratio

        larger = choose(
            death, state.features._replace(count=last + 1), features._replace(count=count + 1)
        )
        growth = log_growth(larger, move.slot)
        log_ratio += jnp.where(birth, growth, jnp.where(death, -growth, 0))
        overflow = birth & (count == capacity)
        accept = (birth | (count > 0)) & ~overflow & (log_uniform < log_ratio)

        features = features.put(jnp.where(death, move.slot, capacity), features.get(last))
        features = features._replace(count=count + birth - death)
        if commit is None:
            context = choose(accept, context, state.context)
        else:
            context = when(accept, lambda before: commit(before, proposal.context), state.context)
        features = choose(accept, features, state.features)
        return State(features, context), (birth, death, accept, overflow)

    def step(key: Array, state: State) -> tuple[State, Info]:
        engine_key, model_key = jax.random.split(key)
        kind, pick, uniform = jax.random.uniform(engine_key, (3, moves))
        inputs = kind, pick, jnp.log1p(-uniform), draw_randomness(model_key, moves)
        state, (birth, death, accepted, overflow) = lax.scan(try_move, state, inputs)
        proposed = jnp.stack([birth, death, ~birth & ~death])
        return state, Info(proposed.sum(1), (proposed & accepted).sum(1), overflow.sum())

    return precise_engine(init, step)


def log_poisson_ratio(rate: Float[Array, ""], count: Int[Array, ""]) -> Float[Array, ""]:
    """log p(J + 1) - log p(J) for J ~ Poisson(M), which is log M / (J + 1)."""
    return jnp.log(rate / (count + 1))


def log_negative_binomial_ratio(
    shape: Float[Array, ""], rate: Float[Array, ""], count: Int[Array, ""]
) -> Float[Array, ""]:
    """The same with M ~ Gamma(shape, rate) integrated out."""
    return jnp.log((shape + count) / ((count + 1) * (rate + 1)))
