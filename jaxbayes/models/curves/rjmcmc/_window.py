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


class Window(NamedTuple):
    """`end` is past 1 if the window wraps round, and infinite if it is all of x.

    Attributes:
        share_before, share: The prior probabilities of a centre before the start, and within.
        ties: The centres that sit on the end, each of which would have given this window.
    """

    start: Float[Array, ""]
    end: Float[Array, ""]
    share_before: Float[Array, ""]
    share: Float[Array, ""]
    ties: Int[Array, ""]

    def holds(self, centre: Float[Array, "..."]) -> Bool[Array, "..."]:
        return _unwrapped(self.start, centre) < self.end

    def centre(self, prior: Prior, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
        """A draw from the prior of a centre within the window."""
        return centre_quantile(prior, (self.share_before + uniform * self.share) % 1)


def choose_window(prior: Prior, features: Padded, uniforms: Float[Array, " 3"]) -> Window:
    """A random window, as this module's first lines describe."""
    start_share, for_few, for_held = uniforms
    start = centre_quantile(prior, start_share)
    whole, held = features.count <= _draw(FEW, for_few), _draw(HELD, for_held)
    places = jnp.where(features.active, _unwrapped(start, features.items.centre), jnp.inf)

    # Cheaper than a sort, which would also keep XLA from compiling the sweep as one function.
    def advance(end: Array) -> Array:
        return jnp.where(places > end, places, jnp.inf).min()

    first = jnp.where(whole, jnp.inf, -jnp.inf)
    end = lax.while_loop(lambda end: ~whole & ((places <= end).sum() <= held), advance, first)
    share = centre_share(prior, end) + centre_share(prior, end - 1) - start_share
    return Window(start, end, start_share, jnp.where(whole, 1, share), (places == end).sum())


def log_count_ratios(
    window: Window, outside: Padded, log_count_ratio: Callable[[Array], Array]
) -> Float[Array, " COLUMNS"]:
    """log p(m + 1) - log p(m) for each number m of features within, from the same for J."""

    def log_chance_of_window(within: Array) -> Array:
        few = _draws_between(FEW, outside.count + within, FEW.stop)
        part = (len(FEW) - few) * _draws_between(HELD, within, within + window.ties)
        return jnp.log(jnp.where(jnp.isinf(window.end), few, part))

    within = jnp.arange(COLUMNS)
    total = outside.count + within
    log_ratios = log_count_ratio(total) + jnp.log(window.share * (total + 1) / (within + 1))
    log_ratios += log_chance_of_window(within + 1) - log_chance_of_window(within)
    return jnp.where(total < outside.capacity, log_ratios, -jnp.inf)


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
