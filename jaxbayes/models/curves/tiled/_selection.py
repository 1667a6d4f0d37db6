"""Takes the features that move in a tile out of the set, and puts them back.

A long series may have thousands, so nothing here passes over them all for each one that moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Padded
from jaxbayes.infer._engine import when
from jaxbayes.infer._reduce import reduce_each
from jaxbayes.infer._reversible_jump import log_poisson_ratio
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._prior import Prior, centre_share
from jaxbayes.models.curves.rjmcmc import _window
from jaxbayes.models.curves.rjmcmc._span import COLUMNS
from jaxbayes.models.curves.tiled._tile import Tile


class Selection(NamedTuple):
    """`log_count_ratios` has log p(m + 1) - log p(m) for each number m of `moving` features."""

    window: _window.Window
    moving: Padded
    fixed: Padded
    log_count_ratios: Float[Array, " COLUMNS"]


def select(
    tile: Tile, prior: Prior, rate: Array, features: Padded, uniforms: Float[Array, " 3"]
) -> Selection:
    """Those that the tile admits, in a window of its focus."""
    before = centre_share(prior, tile.start)
    focus = _window.Focus(before, centre_share(prior, tile.end) - before)
    centres, counted = features.items.centre, features.active & tile.counts(features.items)
    window = _window.choose_window(prior, centres, counted, uniforms, focus)
    within = counted & window.holds(centres)
    moving, fixed = _take_admitted(tile, features, within)

    # The window's chance depends on all that it counts, whether or not they move.
    numbers, unmoved = jnp.arange(COLUMNS), within.sum() - moving.count
    log_ratios = log_poisson_ratio(rate * window.share, numbers)
    log_ratios += _window.log_chance_ratio(window, (counted & ~within).sum(), unmoved + numbers)
    has_room = fixed.count + numbers < fixed.capacity
    return Selection(window, moving, fixed, jnp.where(has_room, log_ratios, -jnp.inf))


def join(moving: Padded, fixed: Padded) -> Padded:
    """All the features in one set again."""
    return lax.fori_loop(0, moving.count, lambda i, rest: _append(rest, moving.get(i)), fixed)


def _take_admitted(
    tile: Tile, features: Padded, among: Bool[Array, " capacity"]
) -> tuple[Padded, Padded]:
    slots = jnp.where(among, jnp.arange(features.capacity), 0)

    def look(_: Array, carry: tuple[Array, tuple[Padded, Padded]]) -> tuple[Array, tuple]:
        above, sets = carry
        # Going backwards, the feature that fills a gap has been looked at already.
        (slot,) = reduce_each(jnp.maximum, 0, [jnp.where(slots < above, slots, 0)])
        feature, filler = lax.optimization_barrier(
            (sets[1].get(slot), sets[1].get(sets[1].count - 1))
        )

        def take(sets: tuple[Padded, Padded]) -> tuple[Padded, Padded]:
            taken, rest = sets
            return _append(taken, feature), _put(rest, slot, filler)._replace(count=rest.count - 1)

        return slot, when(tile.admits(feature), take, sets)

    idle = jax.tree.map(lambda item: jnp.full(_window.SLOTS, item), features.get(jnp.array(0)))
    start = features.count, (Padded(idle, jnp.array(0)), features)
    return lax.fori_loop(0, among.sum(), look, start)[1]


def _append(features: Padded, feature: Feature) -> Padded:
    return _put(features, features.count, feature)._replace(count=features.count + 1)


def _put(features: Padded, slot: Int[Array, ""], feature: Feature) -> Padded:
    """In place, where `Padded.put` would rewrite every slot."""

    def write(column: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, value, slot, 0, allow_negative_indices=False)

    return features._replace(items=jax.tree.map(write, features.items, feature))
