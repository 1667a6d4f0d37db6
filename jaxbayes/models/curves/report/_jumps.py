"""Finds the jumps of each draw, and groups those of all draws into jumps of the posterior.

A gap is named by the number of rows to its left.
"""

from typing import NamedTuple

import numpy as np

from jaxbayes.models.curves._posterior import Posterior

# A level that holds for fewer rows than this is a spike.
LASTING_ROWS = 3
# An edge has cancelled when less than this share of it is left.
LASTING_SHARE = 0.25
# A jump can be seen if it is this share of the smooth changes, or this many usual changes of y.
VISIBLE_SHARE, VISIBLE_CHANGES = 0.01, 3
_RANGE_POINTS = 256


class Edges(NamedTuple):
    """Discontinuities of single draws."""

    draw: np.ndarray
    gap: np.ndarray
    location: np.ndarray
    size: np.ndarray

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(*(column[rows] for column in self))


def find_jumps(posterior: Posterior, x: np.ndarray, noise_sd: float) -> np.ndarray:
    """Rows of (location, lower, upper, size, probability), in order of location."""
    edges = merge_close(lasting_edges(posterior, x), noise_sd)
    jumps = []
    for direction in (edges.size > 0, edges.size < 0):
        for group in group_across_draws(edges.take(direction), posterior.size, len(x)):
            draws = len(np.unique(group.draw))
            interval = np.quantile(group.location, [0.5, 0.05, 0.95])
            jumps.append((*interval, group.size.sum() / draws, draws / posterior.size))
    return np.array(sorted(jumps)).reshape(-1, 5)


def least_visible_size(
    posterior: Posterior, x: np.ndarray, y: np.ndarray, jumps: np.ndarray
) -> float:
    """Below this size an edge may only be a correction to a trend that the kernels fit badly.

    The smooth changes leave out jumps and narrow peaks, so that those hide no small step.
    """
    points = x[np.linspace(0, len(x) - 1, _RANGE_POINTS).astype(int)]
    location, _, _, size, probability = jumps.T
    steps = (points[:, None] > location) @ (size * probability)
    smooth_range = np.ptp(np.quantile(posterior.rough_mean(points) - steps, [0.05, 0.95]))
    return float(min(VISIBLE_SHARE * smooth_range, VISIBLE_CHANGES * np.median(np.abs(np.diff(y)))))


def lasting_edges(posterior: Posterior, x: np.ndarray) -> Edges:
    """The edges of single features, less those that the feature itself soon undoes."""
    features, x = posterior.features, posterior.rounded(x)
    owned = [
        (np.flatnonzero(features.kernel == index), edge)
        for index, kernel in enumerate(posterior.kernels)
        for edge in kernel.edges
    ]
    rows = np.concatenate([np.zeros(0, int), *(rows for rows, _ in owned)])
    z = np.repeat([edge for _, edge in owned], [len(rows) for rows, _ in owned])
    location = features.centre[rows] + z * np.exp(features.log_width[rows].astype(np.float64))
    gap = np.searchsorted(x, location)
    inside = (gap >= LASTING_ROWS) & (gap <= len(x) - LASTING_ROWS)
    rows, location, gap = rows[inside], location[inside], gap[inside]

    def change_over(reach: int) -> np.ndarray:
        after = posterior.feature_values(rows, x[gap + reach - 1])
        return after - posterior.feature_values(rows, x[gap - reach])

    size = change_over(1)
    lasts = change_over(LASTING_ROWS) * size > LASTING_SHARE * size**2
    return Edges(posterior.owners()[rows], gap, location, size).take(lasts)


def merge_close(edges: Edges, noise_sd: float) -> Edges:
    """Add up a draw's edges that are too close to tell apart, and drop those that cancel."""
    if not len(edges.draw):
        return edges
    edges = edges.take(np.lexsort((edges.gap, edges.draw)))
    apart = (np.diff(edges.draw) > 0) | (np.diff(edges.gap) >= LASTING_ROWS)
    starts = np.flatnonzero(np.r_[True, apart])
    net = np.add.reduceat(edges.size, starts)
    # The merged edge stands where the largest edge in its own direction does.
    cluster = np.cumsum(np.r_[False, apart])
    along = edges.size * np.sign(net)[cluster]
    leaders = edges.take(np.lexsort((-along, cluster))[starts])
    remains = np.abs(net) > np.minimum(LASTING_SHARE * np.abs(leaders.size), 2 * noise_sd)
    return leaders._replace(size=net).take(remains)


def group_across_draws(edges: Edges, draws: int, rows: int) -> list[Edges]:
    """From the busiest gap, grow a window that holds exactly one edge of as many draws as it can.

    That stops a window at the next jump, where draws have two. Each gap also has to add more than
    its even share of all edges, which keeps scattered strays from adding up to a jump.
    """
    edges = edges.take(np.argsort(edges.gap, kind="stable"))
    free = np.ones(len(edges.gap), bool)
    load = np.bincount(edges.gap, minlength=rows)
    groups = []
    while load.any():
        peak = load.argmax()
        start, stop = np.searchsorted(edges.gap, [peak, peak + 1])
        # Past a few edges for each draw, a window can only get worse.
        nearby = np.arange(max(start - 3 * draws, 0), min(stop + 3 * draws, len(free)))
        nearby = nearby[free[nearby]]
        gaps, owners = edges.gap[nearby], edges.draw[nearby]
        members = _best_window(gaps - peak, owners, cost_per_gap=max(len(free), draws) / rows)
        free[nearby[members]] = False
        np.subtract.at(load, gaps[members], 1)
        groups.append(edges.take(nearby[members]))
    return groups


def _best_window(offsets: np.ndarray, owners: np.ndarray, cost_per_gap: float) -> np.ndarray:
    """Which edges fall in the window around offset 0: first even on both sides, then each side."""

    def best_reach(distance: np.ndarray, candidates: np.ndarray, cost: float) -> int:
        order = np.flatnonzero(candidates)[np.argsort(distance[candidates], kind="stable")]
        seen_before = _occurrence(owners[order])
        singles = np.cumsum((seen_before == 0).astype(int) - (seen_before == 1))
        reach = distance[order]
        ends = np.r_[np.diff(reach) > 0, True]
        return reach[ends][(singles - cost * reach)[ends].argmax()]

    left = best_reach(np.abs(offsets), np.ones(len(offsets), bool), 2 * cost_per_gap)
    right = best_reach(np.maximum(offsets, 0), offsets >= -left, cost_per_gap)
    left = best_reach(np.maximum(-offsets, 0), offsets <= right, cost_per_gap)
    return (offsets >= -left) & (offsets <= right)


def _occurrence(values: np.ndarray) -> np.ndarray:
    """How many times each value has come before."""
    order = np.argsort(values, kind="stable")
    ranks = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks[np.argsort(order)]
