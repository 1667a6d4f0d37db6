"""The posterior of change points, by forward and backward sums over segments (Fearnhead 2006).

The forward pass follows each candidate for the first row of the current segment in a slot of its
own. With a slot for every row the sums are exact. With fewer, the candidates are thinned by
priority sampling (Duffield, Lund and Thorup 2007): likely ones keep their exact weights, and each
unlikely one that is kept also stands for those that were dropped.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbayes._errors import InputError, check_integer
from jaxbayes._limits import check_count
from jaxbayes.infer._precision import in_full_precision

# 2 ** 32 over the golden ratio. Its multiples are spread evenly over any run of rows.
_GOLDEN = 2654435769
_NO_SLOT = -1
_SLOTS_FOR_A_RECENT_ROW = 4


class Segmentation(NamedTuple):
    """What `segmentation` gives.

    Attributes:
        log_evidence: The log of the sum, over all ways to cut the rows, of the odds of each change
            times the evidence of each segment.
        probabilities: That a new segment starts at each row. It is 0 for the first row.
        counts: The probability of each number of changes. The last is of that many or more.
    """

    log_evidence: Float[Array, ""]
    probabilities: Float[Array, " rows"]
    counts: Float[Array, " counts"]


class Segments(NamedTuple):
    """A segment's evidence, from statistics that take in one row at a time.

    Attributes:
        empty: The statistics of no rows, whose log evidence is 0.
        extend: Given the statistics, the next row's number and its inputs, the new statistics.
        inputs: Arrays of floats, as (row, column).
    """

    empty: PyTree
    extend: Callable[[PyTree, Int[Array, ""], PyTree], PyTree]
    log_evidence: Callable[[PyTree], Float[Array, ""]]
    inputs: PyTree = None


class Lengths(NamedTuple):
    """The prior's rule on the lengths of segments, in rows.

    Attributes:
        total: Of the sequence. Any later rows are padding, and must not change the statistics.
        least: No segment is shorter.
        short: A segment that is shorter than this has its weight multiplied by the square of the
            ratio of the two.
    """

    total: Any
    least: Any
    short: Any = 1


class Filtered(NamedTuple):
    """What the forward pass learns.

    Attributes:
        mean_count: The posterior mean of the number of changes.
        slots: The slot that each row took as a candidate, or -1 if it took none.
        endings: Given that a segment ends with this row, the probability that each slot's
            candidate began it.
        starts: The row of each slot's candidate.
    """

    log_evidence: Float[Array, ""]
    mean_count: Float[Array, ""]
    slots: Int[Array, " rows"]
    endings: Float[Array, "rows width"]
    starts: Int[Array, "rows width"]


class _Candidates(NamedTuple):
    """The slots, along the last axis.

    Attributes:
        log_weight: Relative to the total weight of the ways to end a segment with the last row.
        log_boost: The log of its priority over its weight.
        log_evidence: Of its segment so far.
        changes: The mean number of changes up to and including it.
    """

    start: Int[Array, " width"]
    log_weight: Float[Array, " width"]
    log_boost: Float[Array, " width"]
    log_evidence: Float[Array, " width"]
    changes: Float[Array, " width"]
    statistics: PyTree


@in_full_precision
def segmentation(
    log_evidence: Callable[[Array, Array], Array],
    log_odds: Float[ArrayLike, " rows"],
    *,
    min_length: int = 1,
    width: int = 256,
    max_count: int = 32,
) -> Segmentation:
    """The posterior of the changes in a sequence whose segments are independent.

    It is a pure function, for `jit` and `vmap`. Time and memory grow as rows x `width`.

    Args:
        log_evidence: Of the rows from `start` up to but not including `stop`, as a function of
            those two integers. It must be finite.
        log_odds: For each row, the prior log odds that a new segment starts there. -inf forbids
            it. The first is ignored.
        min_length: The fewest rows that a segment may have.
        width: Candidates kept for the start of a segment. With as many as rows the sums are exact.
        max_count: The largest number of changes to give a probability of its own.
    """
    log_odds = jnp.asarray(log_odds, float)
    if log_odds.ndim != 1 or not log_odds.size:
        raise InputError(f"log_odds must have one value for each row; got shape {log_odds.shape}.")
    rows = len(log_odds)
    check_integer("min_length", min_length, 1, rows)
    check_integer("width", width, 4)
    check_count("max_count", max_count, 1)
    segments = Segments(
        empty=(0, 0),
        extend=lambda span, row, _: (jnp.where(span[1] == 0, row, span[0]), row + 1),
        log_evidence=lambda span: log_evidence(*span),
    )
    filtered = forward(segments, log_odds, Lengths(rows, min_length), min(width, rows), rows)
    probabilities, _ = backward(filtered, rows)
    counts = count_probabilities(filtered, max_count, rows)
    return Segmentation(filtered.log_evidence, probabilities, counts)


def forward(
    segments: Segments, log_odds: Array, lengths: Lengths, width: int, rows: ArrayLike
) -> Filtered:
    """The loop stops after `rows`, which is at least the total length."""
    size, slot_numbers = len(log_odds), jnp.arange(width)
    numbers = jnp.arange(size)
    allowed = (numbers >= lengths.least) & (numbers + lengths.least <= lengths.total)
    log_odds = jnp.where(allowed, log_odds, -jnp.inf).at[0].set(0)
    log_boosts = -jnp.log((numbers.astype(jnp.uint32) * jnp.uint32(_GOLDEN) + 0.5) / 2.0**32)
    read_row = _row_reader((log_odds[:, None], log_boosts[:, None], segments.inputs))
    extend = jax.vmap(segments.extend, (-1, None, None), -1)
    evaluate = jax.vmap(segments.log_evidence, -1)

    def step(row: Array, carried: Any) -> Any:
        held, mean_count, log_normalisers, slots, endings, starts = carried
        (own_odds,), (log_boost,), inputs = read_row(row)
        new = _Candidates(row, own_odds, log_boost, 0, mean_count + 1, segments.empty)  # type: ignore[arg-type]
        held, slot = _admit(held, new, slot_numbers)
        statistics = extend(held.statistics, row, inputs)
        log_evidence = evaluate(statistics)
        log_weight = held.log_weight + (log_evidence - held.log_evidence)
        # Without a barrier XLA would work out the evidence anew for each sum that reads it.
        log_evidence, log_weight = lax.optimization_barrier((log_evidence, log_weight))
        length = jnp.minimum(row + 1, lengths.total) - held.start
        # No change can follow a first segment that is too short, so it may stand for the total.
        may_end = (length >= lengths.least) | (held.start == 0)
        factor = jnp.minimum(length / lengths.short, 1) ** 2
        ending, log_normaliser = _normalised(jnp.where(may_end, log_weight, -jnp.inf), factor)
        held = held._replace(
            log_weight=log_weight - log_normaliser, log_evidence=log_evidence, statistics=statistics
        )
        return (
            held,
            (ending * held.changes).sum(),
            log_normalisers.at[row].set(log_normaliser),
            slots.at[row].set(slot),
            endings.at[row].set(ending),
            starts.at[row].set(held.start),
        )

    idle: Any = _Candidates(0, -jnp.inf, 0.0, 0.0, 0.0, segments.empty)  # type: ignore[arg-type]
    start = (
        jax.tree.map(lambda a: jnp.repeat(jnp.asarray(a)[..., None], width, -1), idle),
        -jnp.ones(()),
        jnp.zeros(size),
        jnp.full(size, _NO_SLOT),
        jnp.zeros((size, width)),
        jnp.zeros((size, width), int),
    )
    _, mean_count, log_normalisers, *lattice = lax.fori_loop(0, rows, step, start)
    return Filtered(log_normalisers.sum(), mean_count, *lattice)


def _row_reader(arrays: PyTree) -> Callable[[Array], PyTree]:
    """Gives one row of each array, by a single read.

    JAX 0.12 spreads a loop over threads if several of its kernels read long arrays, and for steps
    this small that is ten times slower.
    """
    leaves, structure = jax.tree.flatten(arrays)
    table, edges = jnp.hstack(leaves), list(accumulate(a.shape[1] for a in leaves[:-1]))

    def read_row(row: Array) -> PyTree:
        return jax.tree.unflatten(structure, jnp.split(lax.optimization_barrier(table[row]), edges))

    return read_row


def _admit(held: _Candidates, new: _Candidates, slot_numbers: Array) -> tuple[_Candidates, Array]:
    """Unless the new candidate is forbidden, it takes the slot of the one with least priority.

    Raising the weights of the others that were at risk to that priority keeps the expected value
    of each as it was. Recent candidates are not at risk, since they have seen too few rows. Nor is
    the first row, so that no change at all keeps its exact weight, and some segment can always end.
    """
    width, is_allowed = len(slot_numbers), new.log_weight > -jnp.inf
    is_old = new.start - held.start > width // _SLOTS_FOR_A_RECENT_ROW
    at_risk = (held.log_weight == -jnp.inf) | (is_old & (held.start > 0))
    priorities = jnp.where(at_risk, held.log_weight + held.log_boost, jnp.inf)
    lowest = priorities.min()
    slot = jnp.where(
        is_allowed, jnp.where(priorities == lowest, slot_numbers, width).min(), _NO_SLOT
    )
    rise = jnp.where(is_allowed & at_risk & (held.log_weight < lowest), lowest - held.log_weight, 0)
    held = held._replace(log_weight=held.log_weight + rise, log_boost=held.log_boost - rise)
    return jax.tree.map(
        lambda a, old: jnp.where(slot_numbers == slot, jnp.asarray(a)[..., None], old), new, held
    ), slot


def _normalised(log_weights: Array, factors: Array) -> tuple[Array, Array]:
    """The weights times their factors as probabilities, and the log of their sum."""
    largest = log_weights.max()
    weights = factors * jnp.exp(log_weights - largest)
    return weights / weights.sum(), largest + jnp.log(weights.sum())


def backward(
    filtered: Filtered, rows: ArrayLike
) -> tuple[Float[Array, " rows"], Float[Array, "rows width"]]:
    """Given all the data: that each row starts a segment, and that it is in each slot's segment."""
    size, width = filtered.endings.shape

    def step(done: Array, carried: Any) -> Any:
        ends_here, later, probabilities, memberships = carried
        row = rows - 1 - done
        membership = later + ends_here * filtered.endings[row]
        own = jnp.arange(width) == filtered.slots[row]
        starts_here = jnp.where(own, membership, 0).sum()
        return (
            starts_here,
            jnp.where(own, 0, membership),
            probabilities.at[row].set(starts_here),
            memberships.at[row].set(membership),
        )

    start = jnp.ones(()), jnp.zeros(width), jnp.zeros(size), jnp.zeros((size, width))
    *_, probabilities, memberships = lax.fori_loop(0, rows, step, start)
    return probabilities.at[0].set(0), memberships


def count_probabilities(filtered: Filtered, most: int, rows: ArrayLike) -> Float[Array, " most+1"]:
    """Of each number of changes from 0 to `most`, which also takes in all larger ones."""
    width = filtered.endings.shape[1]

    def step(row: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        by_slot, so_far = carried
        one_more = jnp.concatenate([jnp.zeros(1), so_far[:-2], so_far[-2:].sum(keepdims=True)])
        # A row that took no slot writes to a spare one, which nothing reads.
        slot = jnp.where(filtered.slots[row] == _NO_SLOT, width, filtered.slots[row])
        by_slot = by_slot.at[slot].set(jnp.where(row == 0, so_far, one_more))
        return by_slot, jnp.matmul(filtered.endings[row], by_slot[:width], precision="highest")

    start = jnp.zeros((width + 1, most + 1)), jnp.zeros(most + 1).at[0].set(1)
    return lax.fori_loop(0, rows, step, start)[1]
