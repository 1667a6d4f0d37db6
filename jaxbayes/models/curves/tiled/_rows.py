"""Passes over some of a series' rows. They go block by block, so the other rows cost nothing.

The arrays here end in a blank block, so that no block runs over. Before that, x is sorted.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxbayes.infer import Padded
from jaxbayes.infer._reduce import reduce_each
from jaxbayes.models.curves._model import Feature, basis
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.tiled._shapes import reach
from jaxbayes.models.curves.tiled._surrogate import Moments
from jaxbayes.models.curves.tiled._tile import Tile

# Most cells are short, and so are their blocks.
BLOCK, CELL_BLOCK = 512, 32

Rows = Float[Array, " rows"]


def lengthened(values: Float[Array, " n"]) -> Rows:
    """With the blank block."""
    return jnp.pad(values, (0, BLOCK))


def shortened(values: Rows) -> Float[Array, " n"]:
    """Without the blank block."""
    return values[:-BLOCK]


def rows_between(x: Rows, left: Array, right: Array) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first row in a closed range of x, and the first beyond it."""
    rows = len(x) - BLOCK

    def count(is_before: Callable[[Array], Array]) -> Array:
        def halve(step: Array, found: Array) -> Array:
            tried = jnp.minimum(found + (1 << rows.bit_length() >> (step + 1)), rows)
            last = lax.dynamic_index_in_dim(x, tried - 1, keepdims=False)
            return jnp.where(is_before(last), tried, found)

        return lax.fori_loop(0, rows.bit_length(), halve, jnp.array(0))

    return count(lambda at: at < left), count(lambda at: at <= right)


def add_feature(
    kernels: Kernels, feature: Feature, first: Array, stop: Array, x: Rows, sign: int, values: Rows
) -> Rows:
    """The values, with a feature added or taken away between two rows."""

    def add(start: Array, inside: Array, values: Rows) -> Rows:
        curve = sign * feature.coefficient * basis(kernels, feature, _block(x, start))
        return _write(values, start, _block(values, start) + jnp.where(inside, curve, 0))

    return _over_rows(first, stop, BLOCK, add, values)


def add_features(tile: Tile, x: Rows, features: Padded, sign: int, values: Rows) -> Rows:
    """The same for features that a tile admits, each as far as it reaches."""

    def add(slot: Array, values: Rows) -> Rows:
        feature = features.get(slot)
        first, stop = rows_between(x, *reach(tile.kernels, feature))
        return add_feature(tile.kernels, feature, first, stop, x, sign, values)

    return lax.fori_loop(0, features.count, add, values)


def products(
    kernels: Kernels,
    feature: Feature,
    first: Array,
    stop: Array,
    x: Rows,
    precisions: Rows,
    residuals: Rows,
) -> list[Array]:
    """Of a feature's shape with itself and with the residuals, weighted, between two rows."""

    def add(start: Array, inside: Array, sums: list[Array]) -> list[Array]:
        shape = basis(kernels, feature, _block(x, start))
        weighted = jnp.where(inside, _block(precisions, start) * shape, 0)
        found = reduce_each(jnp.add, 0, [weighted * shape, weighted * _block(residuals, start)])
        return [total + each for total, each in zip(sums, found, strict=True)]

    return _over_rows(first, stop, BLOCK, add, [jnp.zeros(())] * 2)


def copy(tile: Tile, source: Rows, level: Array, values: Rows) -> Rows:
    """The values, with those of `source` plus a level in the tile's blocks."""

    def write(start: Array, inside: Array, values: Rows) -> Rows:
        return _write(values, start, _block(source, start) + jnp.where(inside, level, 0))

    return _over_tile(tile, write, values)


def log_likelihood_gain(
    tile: Tile, precisions: Rows, before: Rows, after: Rows, level: Array
) -> Float[Array, ""]:
    """From one set of residuals to another plus a level. Summed by row, it keeps its digits."""

    def add(start: Array, inside: Array, gains: Array) -> Array:
        weight, old, new = (_block(each, start) for each in (precisions, before, after))
        new += level
        return gains + jnp.where(inside, weight * (old - new) * (old + new), 0)

    return reduce_each(jnp.add, 0, [_over_tile(tile, add, jnp.zeros(BLOCK))])[0] / 2


def moments(tile: Tile, x: Rows, precisions: Rows, target: Rows) -> Moments:
    """Of each of the tile's cells."""
    first, stop = tile.bounds[:-1], tile.bounds[1:]
    origin = x[first]
    length = jnp.where(stop > first, x[jnp.maximum(stop - 1, 0)] - origin, 0)

    def of_cell(cell: tuple[Array, ...]) -> list[Array]:
        first, stop, origin, scale = cell

        def add(start: Array, inside: Array, sums: list[Array]) -> list[Array]:
            w, at, y = (_block(each, start, CELL_BLOCK) for each in (precisions, x, target))
            w, u = jnp.where(inside, w, 0), jnp.where(inside, (at - origin) * scale - 0.5, 0)
            terms = w, w * u, w * u * u, w * u * u * u, w * y, w * y * u
            return [total + term for total, term in zip(sums, terms, strict=True)]

        sums = _over_rows(first, stop, CELL_BLOCK, add, [jnp.zeros(CELL_BLOCK)] * 6)
        return reduce_each(jnp.add, 0, sums)

    mass, *sums = lax.map(of_cell, (first, stop, origin, jnp.where(length > 0, 1 / length, 0)))
    return Moments(origin, length, mass, *(jnp.where(mass > 0, each / mass, 0) for each in sums))


def _over_tile(tile: Tile, update: Callable[..., PyTree], state: PyTree) -> PyTree:
    return _over_rows(tile.bounds[0], tile.bounds[-1], BLOCK, update, state)


def _over_rows(
    first: Int[Array, ""],
    stop: Int[Array, ""],
    size: int,
    update: Callable[[Int[Array, ""], Bool[Array, " size"], PyTree], PyTree],
    state: PyTree,
) -> PyTree:
    """`update` is given each block's first row, and which of its rows are wanted."""

    def step(index: Array, state: PyTree) -> PyTree:
        start = first + index * size
        return update(start, start + jnp.arange(size) < stop, state)

    return lax.fori_loop(0, lax.div(stop - first + size - 1, size), step, state)


def _block(values: Rows, start: Int[Array, ""], size: int = BLOCK) -> Float[Array, " size"]:
    return lax.dynamic_slice_in_dim(values, start, size, allow_negative_indices=False)


def _write(values: Rows, start: Int[Array, ""], block: Array) -> Rows:
    return lax.dynamic_update_slice_in_dim(values, block, start, 0, allow_negative_indices=False)
