"""An informed move on a set of unknown size: empty one slot, then refill it from many candidates.

The target is p(count) x p(items) x a likelihood, none of which heeds the items' order. A move takes
out one item, or none, and then makes two Gibbs choices given the items that are left:

1. Among the item and its neighbours, as in Tjelmeland (2004).
2. Among the winner, many independent candidates and nothing at all. This is iterated sampling
   importance resampling (Andrieu, Doucet and Holenstein 2010). The candidates are screened by an
   approximate likelihood, and a Metropolis-Hastings step corrects for that (Christen and Fox 2005).

So one move can be a birth, a death, a replacement or a small step. It has no loop and no branch,
and its candidates are scored together, which suits hundreds of chains under `vmap` on a GPU.
"""

from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxbayes.infer._engine import choose
from jaxbayes.infer._padded import Padded, uniforms_by_slot
from jaxbayes.infer._reversible_jump import Info

# A move that removes nothing can only be a birth, and has no use for its neighbours.
REMOVAL_PROBABILITY = 0.8


class Slots(NamedTuple):
    """A set whose items keep their slots. Idle slots hold valid items too."""

    items: PyTree
    active: Bool[Array, " capacity"]

    def packed(self) -> Padded:
        """The same set, with its items in the first slots."""
        wanted = jnp.arange(len(self.active))
        order = jax.vmap(_nth_true, (None, 0))(self.active, wanted)
        return Padded(_take(self.items, order), self.active.sum())


class Evaluation(NamedTuple):
    """What some items would each give, if put in the empty slot.

    Attributes:
        log_likelihood: Up to a constant that the other items fix.
        approximate: The same, as `Model.screen` would have it.
        cache: Whatever `Model.insert` needs, with a row for each item.
    """

    log_likelihood: Float[Array, " items"]
    approximate: Float[Array, " items"]
    cache: PyTree


class Model(Protocol):
    """All that the move knows of the target. A `context` summarises the items in the slots."""

    def log_count_ratio(self, count: Int[Array, ""]) -> Float[Array, ""]:
        """log p(count + 1) / p(count)."""

    def remove(self, context: PyTree, slot: Int[Array, ""]) -> tuple[PyTree, Float[Array, ""]]:
        """The context without a slot, which may be idle, and the log-likelihood then."""

    def neighbours(self, random: PyTree, item: PyTree, others: Slots) -> tuple[PyTree, Array]:
        """Items near this one, with itself first, and their log weights before the likelihood.

        A choice among them by weight must leave the prior of an item invariant.
        """

    def log_importance(self, items: PyTree, others: Slots) -> Float[Array, " items"]:
        """The log of their prior density given the others, over that of a candidate."""

    def screen(self, context: PyTree, items: PyTree) -> Float[Array, " items"]:
        """Approximate log-likelihoods. The closer they are, the fewer moves are refused."""

    def evaluate(self, context: PyTree, items: PyTree, present: Bool[Array, ""]) -> Evaluation:
        """If they are not `present`, each stands for leaving the slot empty."""

    def insert(self, context: PyTree, cache: PyTree) -> PyTree:
        """The context with the slot filled, from one row of an `Evaluation.cache`."""


class State(NamedTuple):
    """The set, and the model's summary of it."""

    slots: Slots
    context: PyTree


class Randomness(NamedTuple):
    """The random input of one move, drawn beforehand for many moves at once.

    Attributes:
        candidates: Independent draws of items. Chains may share them, and then their scores are
            one matrix product.
        for_neighbours: Passed to `Model.neighbours`.
        uniforms: Whether to remove an item, and whether to accept.
        slot_ranks: A uniform for each slot. The item that has the highest is removed.
        neighbour_gumbels, candidate_gumbels: One for each neighbour; one for each candidate, and
            a last for the empty slot.
    """

    candidates: PyTree
    for_neighbours: PyTree
    uniforms: Float[Array, " 2"]
    slot_ranks: Float[Array, " capacity"]
    neighbour_gumbels: Float[Array, " neighbours"]
    candidate_gumbels: Float[Array, " candidates+1"]


def draw_randomness(
    key: Array, candidates: PyTree, for_neighbours: PyTree, neighbours: int, capacity: int
) -> Randomness:
    """For one chain, with a row for each move. `candidates` has the axes (move, candidate)."""
    moves, size = jax.tree.leaves(candidates)[0].shape[:2]
    key, slots_key = jax.random.split(key)
    slot_ranks = uniforms_by_slot(slots_key, capacity, (moves,)).T
    least = jnp.finfo(jnp.result_type(float)).tiny
    uniforms = jax.random.uniform(key, (moves, 2 + neighbours + size + 1), minval=least)
    plain, *for_gumbels = jnp.split(uniforms, [2, 2 + neighbours], axis=1)
    gumbels = (-jnp.log(-jnp.log(each)) for each in for_gumbels)
    return Randomness(candidates, for_neighbours, plain, slot_ranks, *gumbels)


def refill(model: Model, random: Randomness, state: State) -> tuple[State, Info]:
    """A move of one chain for each row of `random`.

    A move that takes out an item counts as both a proposed death and a proposed update.
    """
    state, outcomes = lax.scan(partial(_move, model), state, random)
    births, deaths, updates, stays, idle, overflows = (outcomes == np.arange(6)[:, None]).sum(1)
    removals = deaths + updates + stays
    proposed = jnp.stack([births + idle, removals, removals])
    return state, Info(proposed, jnp.stack([births, deaths, updates]), overflows)


def _move(model: Model, state: State, random: Randomness) -> tuple[State, Int[Array, ""]]:
    """Its outcome is one number, since a loop launches a kernel for each array that it fills."""
    (items, active), (to_remove, to_accept) = state.slots, random.uniforms
    count, indices = active.sum(), jnp.arange(len(active))
    removed = (to_remove < REMOVAL_PROBABILITY) & (count > 0)
    overflowed = ~removed & (count == len(active))
    ranks = jnp.where(active, random.slot_ranks, -1)
    slot = jnp.where(removed, jnp.argmax(ranks), jnp.argmin(1.0 * active))
    # With no slot for a birth, an item is taken out only to be put back.
    occupied, others = removed | overflowed, Slots(items, active & (indices != slot))
    context, log_likelihood_empty = model.remove(state.context, slot)

    near, log_weights = model.neighbours(random.for_neighbours, _take(items, slot), others)
    evaluated = model.evaluate(context, near, occupied)
    winner = _gumbel_max(log_weights + evaluated.log_likelihood, random.neighbour_gumbels)
    incumbent, held = _select((near, evaluated), jnp.where(removed, winner, 0))

    # The incumbent stands in for the first candidate.
    screened = model.screen(context, random.candidates)
    is_incumbent = occupied & (jnp.arange(len(screened)) == 0)
    scores = jnp.where(
        is_incumbent,
        held.approximate + model.log_importance(incumbent, others),
        screened + model.log_importance(random.candidates, others),
    )
    log_odds = _log_odds_of_filling(model, count - occupied) - jnp.log(len(scores))
    scores = jnp.append(scores + log_odds, log_likelihood_empty)
    pick = _gumbel_max(scores, random.candidate_gumbels)
    fills, row = pick < len(screened), jnp.minimum(pick, len(screened) - 1)

    proposed = _take(random.candidates, row[None])
    tried = model.evaluate(context, proposed, fills)
    proposed, tried = jax.tree.map(lambda leaf: leaf[0], (proposed, tried))
    error_after = jnp.where(fills, tried.log_likelihood - screened[row], 0)
    error_before = jnp.where(occupied, held.log_likelihood - held.approximate, 0)
    stays = jnp.where(occupied, pick == 0, ~fills) | overflowed
    accepted = ~stays & (jnp.log(to_accept) < _log_correction(error_after, error_before))

    item, cache = choose(accepted, (proposed, tried.cache), (incumbent, held.cache))
    filled = jnp.where(accepted, fills, occupied)
    slots = Slots(
        Padded(items, count).put(slot, item).items, jnp.where(indices == slot, filled, active)
    )
    changed = accepted | (removed & (winner > 0))
    outcomes = [~occupied & filled, occupied & ~filled, changed, removed, ~overflowed]
    outcome = jnp.array(len(outcomes))
    for number, happened in reversed(list(enumerate(outcomes))):
        outcome = jnp.where(happened, number, outcome)
    return State(slots, model.insert(context, cache)), outcome


def _log_odds_of_filling(model: Model, others: Int[Array, ""]) -> Float[Array, ""]:
    """The prior odds of one more item, times the odds that a move from there empties its slot.

    Any of others + 1 items could have been removed, but they could also be in as many orders.
    """
    removes_nothing = jnp.where(others > 0, 1 - REMOVAL_PROBABILITY, 1)
    return model.log_count_ratio(others) + jnp.log(REMOVAL_PROBABILITY / removes_nothing)


def _log_correction(error_after: Array, error_before: Array) -> Float[Array, ""]:
    """The log acceptance ratio of a choice that was made by approximate likelihoods."""
    return error_after - error_before


def _gumbel_max(log_weights: Float[Array, " n"], gumbels: Float[Array, " n"]) -> Int[Array, ""]:
    """An index drawn by weight, in one reduction. NaN has no weight."""
    return jnp.argmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights + gumbels))


def _nth_true(mask: Bool[Array, " n"], rank: Int[Array, ""]) -> Int[Array, ""]:
    """The index of the true value that has `rank` others before it, or else the last index."""
    indices = jnp.arange(len(mask))
    up_to = (mask & (indices <= indices[:, None])).sum(1)
    return jnp.minimum((up_to <= rank).sum(), len(mask) - 1)


def _select(rows: PyTree, index: Int[Array, ""]) -> PyTree:
    """`_take` for a few rows. Unlike a gather, it fuses into the kernels that read it."""
    return jax.tree.map(lambda leaf: lax.select_n(index, *leaf), rows)


def _take(rows: PyTree, index: Int[Array, "..."] | int) -> PyTree:
    """From every leaf."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[index].get(mode="promise_in_bounds"), rows
    )
