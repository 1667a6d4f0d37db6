"""Cells of rows that are enough to draw a series: small where it bends, large where it does not.

The mesh only decides which moves are proposed. A poor one slows the chains, and cannot bias them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from jaxbayes.models.curves._noise import Data

# A cell has two nodes, so one of two rows is exact.
EXACT_ROWS = 2
# Where the means of four stretches of s rows miss a parabola by this many standard errors, cells
# have s / CELLS_PER_SCALE rows. From there they grow by this share of the distance.
SIGNIFICANT, CELLS_PER_SCALE, GROWTH = 5.0, 8, 0.5
THIRD_DIFFERENCE = (-1, 3, -3, 1)
FEWEST_CELLS = 48
# A running median of this many rows hides outliers, which need no cells.
MEDIAN_ROWS = 5


class Mesh(NamedTuple):
    """Each cell j below `size` has the rows from `bounds[j]` and before `bounds[j + 1]`."""

    bounds: np.ndarray
    size: int


def rough_precisions(data: Data) -> np.ndarray:
    """1 / variance of each row's noise, from the steps between rows of a series on the host."""
    y, inverse_scale = (np.asarray(a, float)[data.observed] for a in (data.y, data.inverse_scale))
    steps = np.diff(y) / np.hypot(1 / inverse_scale[1:], 1 / inverse_scale[:-1])
    # Most steps are 0 in a series that is coarsely rounded.
    sigma = stats.median_abs_deviation(steps, scale="normal") or np.sqrt(np.mean(steps**2))
    return (inverse_scale / sigma) ** 2


def cell_sizes(data: Data, outliers: bool) -> np.ndarray:
    """The most rows that a cell should have, at each row of a series on the host."""
    y, weights = np.asarray(data.y, float)[data.observed], rough_precisions(data)
    rows = len(y)
    if outliers:
        y = ndimage.median_filter(y, MEDIAN_ROWS)
    sums, totals = (np.append(0, np.cumsum(values)) for values in (weights * y, weights))
    sizes = np.full(rows, rows / FEWEST_CELLS)
    for scale in 2 ** np.arange(rows.bit_length() - 3):
        mass = np.maximum(totals[scale:] - totals[:-scale], weights.min())
        means, places = (sums[scale:] - sums[:-scale]) / mass, len(mass) - 3 * scale
        terms = [(c, slice(i * scale, i * scale + places)) for i, c in enumerate(THIRD_DIFFERENCE)]
        miss = np.abs(sum(c * means[part] for c, part in terms))
        miss /= np.sqrt(sum(c**2 / mass[part] for c, part in terms))
        is_peak = miss == ndimage.maximum_filter1d(miss, 2 * scale + 1)
        at = 2 * scale + np.flatnonzero(is_peak & (miss > SIGNIFICANT))
        sizes[at] = np.minimum(sizes[at], scale / CELLS_PER_SCALE)
    return sizes


def make_mesh(sizes: np.ndarray, padded_rows: int, room: int = 0) -> Mesh:
    """With cells of these sizes, or with smaller ones if that leaves their number within `room`."""
    bounds = _bounds(sizes, 1.0)
    for fineness in 0.95 ** np.arange(1, 100):
        if len(finer := _bounds(sizes, fineness)) > room + 1:
            break
        bounds = finer
    return Mesh(np.pad(bounds, (0, padded_rows + 1 - len(bounds)), "edge"), len(bounds) - 1)


def _bounds(sizes: np.ndarray, fineness: float) -> np.ndarray:
    """Both ends, and each row at which another cell's worth has gathered."""
    ramp = GROWTH * np.arange(len(sizes))
    from_left = np.minimum.accumulate(sizes - ramp) + ramp
    from_right = np.minimum.accumulate((sizes + ramp)[::-1])[::-1] - ramp
    graded = np.maximum(fineness * np.minimum(from_left, from_right), EXACT_ROWS)
    cells = np.floor(np.cumsum(1 / graded) - 1e-6)
    return np.unique([0, *(1 + np.flatnonzero(np.diff(cells))), len(sizes)])
