"""The stretch of x whose features one sweep moves. Its size bounds the cost of a move.

With few features it is all of x. Otherwise it starts at a random point, wraps round the end of x,
and stops short of the centre that has a random number of others before it. The choice depends on
the features, so its probability joins the prior of their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Padded
from jaxbayes.models.curves._prior import Prior, centre_quantile, centre_share
from jaxbayes.models.curves.rjmcmc._span import COLUMNS

SLOTS = COLUMNS - 1  # One column is the intercept's.
# A draw from the first range says how many features count as few. One from the second, which lies
# below it, says how many a window holds.
FEW, HELD = range(20, SLOTS + 1), range(6, 16)


class Focus(NamedTuple):
    """The part of x within which a window wraps, by the prior probabilities before and in it."""

    share_before: Array | float
    share: Array | float


ALL_OF_X = Focus(0.0, 1.0)


class Window(NamedTuple):
    """`end` is past 1 if the window wraps round, and infinite if it is all of the focus.

    Attributes:
        offset: The prior probability that a centre in the focus lies before the start.
        share: That of a centre within the window.
        ties: The centres that sit on the end, each of which would have given this window.
    """

    start: Float[Array, ""]
    end: Float[Array, ""]
    offset: Float[Array, ""]
    share: Float[Array, ""]
    ties: Int[Array, ""]
    focus: Focus

    def holds(self, centre: Float[Array, "..."]) -> Bool[Array, "..."]:
        return _unwrapped(self.start, centre) < self.end

    def centre(self, prior: Prior, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        """A draw from the prior of a centre within the window."""
        before, extent = self.focus
        place = (self.offset + uniform * (self.share / extent)) % 1
        return centre_quantile(prior, before + place * extent)


def choose_window(
    prior: Prior,
    centres: Float[Array, " capacity"],
    counted: Bool[Array, " capacity"],
    uniforms: Float[Array, " 3"],
    focus: Focus = ALL_OF_X,
) -> Window:
    """A random window, as this module's first lines describe, among the centres `counted`."""
    offset, for_few, for_held = uniforms
    start = centre_quantile(prior, focus.share_before + offset * focus.share)
    whole, held = counted.sum() <= _draw(FEW, for_few), _draw(HELD, for_held)
    places = jnp.where(counted, _unwrapped(start, centres), jnp.inf)

    # Cheaper than a sort, which would also keep XLA from compiling the sweep as one function.
    def advance(end: Array) -> Array:
        return jnp.where(places > end, places, jnp.inf).min()

    first = jnp.where(whole, jnp.inf, -jnp.inf)
    end = lax.while_loop(lambda end: ~whole & ((places <= end).sum() <= held), advance, first)
    to_end, after_wrap = (
        jnp.clip((centre_share(prior, place) - focus.share_before) / focus.share, 0, 1)
        for place in (end, end - 1)
    )
    share = focus.share * jnp.where(whole, 1, to_end + after_wrap - offset)
    return Window(start, end, offset, share, (places == end).sum(), focus)


def log_count_ratios(
    window: Window, outside: Padded, log_count_ratio: Callable[[Array], Array]
) -> Float[Array, " COLUMNS"]:
    """log p(m + 1) - log p(m) for each number m of features within, from the same for J."""
    within = jnp.arange(COLUMNS)
    total = outside.count + within
    log_ratios = log_count_ratio(total) + jnp.log(window.share * (total + 1) / (within + 1))
    log_ratios += log_chance_ratio(window, outside.count, within)
    return jnp.where(total < outside.capacity, log_ratios, -jnp.inf)


def log_chance_ratio(window: Window, outside: Array, within: Array) -> Array:
    """How much likelier this window is with one more feature within, given how many are outside."""

    def log_chance(within: Array) -> Array:
        few = _draws_between(FEW, outside + within, FEW.stop)
        part = (len(FEW) - few) * _draws_between(HELD, within, within + window.ties)
        return jnp.log(jnp.where(jnp.isinf(window.end), few, part))

    return log_chance(within + 1) - log_chance(within)


def split(window: Window, features: Padded) -> tuple[Padded, Padded]:
    """The features within, in arrays of `SLOTS` slots, and the others."""

    def first_within(rest: Padded) -> Array:
        found = rest.active & window.holds(rest.items.centre)
        return jnp.where(found, jnp.arange(rest.capacity), rest.capacity).min()

    def take(_: Array, sets: tuple[Padded, Padded]) -> tuple[Padded, Padded]:
        within, rest = sets
        slot, last = first_within(rest), rest.count - 1
        return _append(within, rest.get(slot)), rest.put(slot, rest.get(last))._replace(count=last)

    idle = jax.tree.map(lambda item: jnp.full(SLOTS, item), features.get(jnp.array(0)))
    count = (features.active & window.holds(features.items.centre)).sum()
    return lax.fori_loop(0, count, take, (Padded(idle, jnp.array(0)), features))


def join(within: Padded, outside: Padded) -> Padded:
    """The inverse of `split`."""
    return lax.fori_loop(0, within.count, lambda i, rest: _append(rest, within.get(i)), outside)


def _append(features: Padded, feature: object) -> Padded:
    return features.put(features.count, feature)._replace(count=features.count + 1)


def _unwrapped(start: Float[Array, ""], centre: Float[Array, "..."]) -> Float[Array, "..."]:
    """Centres before the window's start count as lying one span further on."""
    return centre + (centre < start)


def _draw(numbers: range, uniform: Float[Array, ""]) -> Int[Array, ""]:
    """One of the numbers, each equally likely."""
    return numbers.start + jnp.minimum((uniform * len(numbers)).astype(int), len(numbers) - 1)


def _draws_between(numbers: range, start: Array, stop: Array | int) -> Array:
    """How many of the numbers are from `start` and below `stop`."""
    return jnp.maximum(jnp.minimum(stop, numbers.stop) - jnp.maximum(start, numbers.start), 0)
