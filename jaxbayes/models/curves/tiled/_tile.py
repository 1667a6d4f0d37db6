"""A random stretch of rows in a fixed number of cells, and the features that may move in it.

The cells in the middle, the focus, are small. Those of the margins grow with distance. A feature
may move if its centre is in the focus, the cells can draw it, and it is zero outside the tile. A
tile does not depend on the features, so given M those that it admits are a Poisson process.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._reduce import reduce_each
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.rjmcmc._boxes import STEP
from jaxbayes.models.curves.tiled import _shapes
from jaxbayes.models.curves.tiled._mesh import EXACT_ROWS, Mesh

# Each margin has this share of a tile's cells.
MARGIN_SHARE = 5 / 32
# It spans at least so many rows and so many foci, and a distance d with a chance that falls as
# 1 / d. So any feature can move, and yet a tile's mean cost hardly grows with n.
LEAST_MARGIN_ROWS, LEAST_MARGIN_FOCI = 16_384, 8
# How often the focus has every row. Less is enough where one tile holds the whole mesh.
EXACT_PROBABILITY, EXACT_PROBABILITY_IF_MESH_FITS = 0.5, 0.1
# Where none does, some join the mesh's cells, and move only features so many of those wide. Wide
# features stand in for one another, so they mix best in a window of their own.
JOIN_PROBABILITY, WIDE_CELLS = 0.3, 8.0
# An edge inside a longer cell is drawn badly. That serves a small jump, but a large one would have
# every tile refused. So some tiles admit such edges, and the others leave them be.
LOOSE_EDGES_PROBABILITY = 0.5
UNIFORMS = 5


class Tile(NamedTuple):
    """Cell j has the rows from `bounds[j]` and before `bounds[j + 1]`.

    Attributes:
        places: The x of each bound, halfway between rows.
        low, high: The first and last places, or infinite at the series' ends.
        cell_widths: In x, or 0 for a cell that is exact.
        start, end: Of the focus.
        loose_edges: Whether an edge may lie in a cell of the focus that is not exact.
    """

    kernels: Kernels
    bounds: Int[Array, " cells+1"]
    places: Float[Array, " cells+1"]
    low: Float[Array, ""]
    high: Float[Array, ""]
    cell_widths: Float[Array, " cells"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    least_log_width: Float[Array, ""]
    loose_edges: Bool[Array, ""]

    @property
    def whole(self) -> Bool[Array, ""]:
        return jnp.isinf(self.low) & jnp.isinf(self.high)

    def counts(self, feature: Feature) -> Bool[Array, "..."]:
        """A first test, cheap enough for all the features. Windows count those that pass."""
        return self._in_focus(feature.centre) & (feature.log_width >= self.least_log_width)

    def admits(self, feature: Feature) -> Bool[Array, ""]:
        """Whether one feature may move here."""
        edges = _shapes.edges(self.kernels, feature)
        at_centre, *at_edges = reduce_each(
            jnp.add,
            0,
            [
                jnp.where((self.places[:-1] < at) & (at <= self.places[1:]), self.cell_widths, 0)
                for at in (feature.centre, *edges)
            ],
        )
        drawn = jnp.exp(feature.log_width) >= at_centre
        if STEP in self.kernels:
            drawn |= feature.kernel == self.kernels.index(STEP)  # Its width means nothing.
        for edge, cell_width in zip(edges, at_edges, strict=True):
            drawn &= (cell_width == 0) | (self.loose_edges & self._in_focus(edge))
        left, right = _shapes.reach(self.kernels, feature)
        return self.counts(feature) & drawn & (self.low <= left) & (right <= self.high)

    def _in_focus(self, place: Float[Array, "..."]) -> Bool[Array, "..."]:
        return (self.start <= place) & (place <= self.end)


def choose_tile(
    kernels: Kernels,
    cells: int,
    x: Float[Array, " rows"],
    mesh: Mesh,
    uniforms: Float[Array, " UNIFORMS"],
    warming: Bool[Array, ""],
) -> Tile:
    """Its focus has every row, or the cells of the mesh taken `stride` at a time.

    While `warming`, edges are loose wherever that lets them find the jumps.
    """
    for_kind, for_place, for_stride, for_extent, for_loose = uniforms
    rows, margin = mesh.bounds[-1], math.ceil(MARGIN_SHARE * cells)
    focus, fits = cells - 2 * margin, mesh.size <= cells
    exact = for_kind < jnp.where(fits, EXACT_PROBABILITY_IF_MESH_FITS, EXACT_PROBABILITY)
    joins = ~fits & (for_kind > 1 - JOIN_PROBABILITY)
    # Half as many tiles cover the mesh at twice the stride, so they are chosen half as often.
    stride = jnp.where(joins, 1 / (1 - for_stride * (1 - focus / mesh.size)), 1)
    all_of_mesh = ~exact & (stride * cells >= mesh.size)

    middle = for_place * mesh.size
    inner = jnp.where(exact, _on_rows(mesh, middle, focus), _on_mesh(mesh, middle, focus, stride))
    extent = jnp.maximum(LEAST_MARGIN_ROWS, LEAST_MARGIN_FOCI * (inner[-1] - inner[0]))
    extent /= 1 - for_extent
    before = _margin(margin, inner[1] - inner[0], jnp.minimum(extent, inner[0]))
    after = _margin(margin, inner[-1] - inner[-2], jnp.minimum(extent, rows - inner[-1]))
    bounds = jnp.concatenate([inner[0] - before[::-1], inner, inner[-1] + after])
    evenly = jnp.round(np.arange(cells + 1) * (mesh.size / cells)).astype(int)
    bounds = jnp.where(all_of_mesh, mesh.bounds[evenly], jnp.clip(bounds, 0, rows))

    between = (x[jnp.maximum(bounds - 1, 0)] + x[jnp.minimum(bounds, rows - 1)]) / 2
    start = jnp.where(all_of_mesh, 0, between[margin])
    end = jnp.where(all_of_mesh, 1, between[-margin - 1])
    least_width = WIDE_CELLS / focus * (end - start)
    return Tile(
        kernels=kernels,
        bounds=bounds,
        places=between,
        low=jnp.where(bounds[0] == 0, -jnp.inf, between[0]),
        high=jnp.where(bounds[-1] == rows, jnp.inf, between[-1]),
        cell_widths=jnp.where(jnp.diff(bounds) > EXACT_ROWS, jnp.diff(between), 0),
        start=start,
        end=end,
        least_log_width=jnp.where(joins, jnp.log(least_width), -jnp.inf),
        loose_edges=jnp.where(warming, ~joins, for_loose < LOOSE_EDGES_PROBABILITY),
    )


def _on_rows(mesh: Mesh, middle: Float[Array, ""], cells: int) -> Int[Array, " cells+1"]:
    """The bounds of exact cells around a place on the mesh."""
    rows, length = mesh.bounds[-1], EXACT_ROWS * cells
    below, above = (mesh.bounds[middle.astype(int) + i] for i in (0, 1))
    first = (below + middle % 1 * (above - below)).astype(int) - length // 2
    first = jnp.clip(first, 0, jnp.maximum(rows - length, 0))
    return jnp.minimum(first + EXACT_ROWS * np.arange(cells + 1), rows)


def _on_mesh(
    mesh: Mesh, middle: Float[Array, ""], cells: int, stride: Float[Array, ""]
) -> Int[Array, " cells+1"]:
    """The bounds of cells that each join `stride` of the mesh's, around a place on it."""
    first = jnp.clip(middle - stride * cells / 2, 0, jnp.maximum(mesh.size - stride * cells, 0))
    return mesh.bounds[jnp.round(first + stride * np.arange(cells + 1)).astype(int)]


def _margin(cells: int, neighbour: Int[Array, ""], extent: Array) -> Int[Array, " cells"]:
    """Distances from the focus, whose last cell has `neighbour` rows. They reach `extent`."""
    steps, scale = np.arange(1, cells + 1), 2.0 * (neighbour + 1)
    growth = (extent / scale + 1) ** (steps / cells) - 1
    return jnp.ceil(EXACT_ROWS * steps + scale * growth).astype(int)
