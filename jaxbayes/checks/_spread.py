"""Whether the spread of residuals changes along some variable."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

_GROUPS, _FEWEST_IN_GROUP = 8, 5
# A Bonferroni bound. The ranges overlap, so the true rate is about half of it.
_FALSE_ALARMS = 0.008
# One sd for both then makes a 90% interval cover under 82% where the spread is larger.
_LEAST_RATIO = 1.7


class SpreadChange(NamedTuple):
    """The range of a variable over which the residuals' spread differs most from the rest.

    Attributes:
        lower, upper: The ends of that range.
        ratio: The spread within it, over the spread outside it.
        trend: The correlation of the residuals' size with the variable, by ranks. It is
            positive if they grow with it.
    """

    lower: float
    upper: float
    ratio: float
    trend: float

    @property
    def factor(self) -> float:
        """The larger spread over the smaller."""
        return max(self.ratio, 1 / self.ratio)


def spread_change(residuals: np.ndarray, along: np.ndarray, tries: int = 1) -> SpreadChange | None:
    """A change that is both beyond chance and large enough to matter, if there is one.

    Every run of eighths of the rows is compared with the rest by the scores of Fligner and
    Killeen (1976). Those are ranks, so heavy tails raise no alarm. The residuals must be
    independent: whiten autocorrelated ones first.

    Args:
        residuals: One for each row, already divided by any known sd.
        along: x, a column, or the fitted level.
        tries: How many variables the caller tries in all, to keep false alarms as rare.
    """
    rows = len(residuals)
    order = np.argsort(along, kind="stable")
    along, sizes = along[order], np.abs(residuals - np.median(residuals))[order]
    groups = min(_GROUPS, rows // _FEWEST_IN_GROUP)
    if groups < 2 or np.ptp(sizes) == 0:
        return None
    # Rows that tie stay together, or their order would pass for the variable's effect.
    cuts = along[np.arange(1, groups) * rows // groups]
    sides = np.searchsorted(along, cuts), np.searchsorted(along, cuts, "right")
    tied = sides[1] - sides[0] > 1
    edges = np.unique(np.r_[0, sides[0], sides[1][tied], rows])
    starts, stops = (edges[index] for index in np.triu_indices(len(edges), 1))
    usable = np.minimum(stops - starts, rows - (stops - starts)) >= _FEWEST_IN_GROUP
    if not usable.any():
        return None
    starts, stops = starts[usable], stops[usable]

    scores = special.ndtri((1 + stats.rankdata(sizes) / (rows + 1)) / 2)
    sums = np.r_[0, np.cumsum(stats.zscore(scores))]
    z = (sums[stops] - sums[starts]) / np.sqrt((stops - starts) * (1 - (stops - starts) / rows))
    best = np.argmax(np.abs(z))
    if 2 * special.ndtr(-abs(z[best])) * len(z) * tries > _FALSE_ALARMS:
        return None
    inside = slice(starts[best], stops[best])
    ratio = _spread(sizes[inside], sizes) / _spread(np.delete(sizes, inside), sizes)
    trend = np.corrcoef(scores, stats.rankdata(along))[0, 1]
    change = SpreadChange(float(along[inside][0]), float(along[inside][-1]), ratio, float(trend))
    return change if change.factor >= _LEAST_RATIO else None


def _spread(sizes: np.ndarray, every: np.ndarray) -> float:
    """The mean size, with the largest twentieth cut down, and never quite zero."""
    return float(max(np.minimum(sizes, np.quantile(sizes, 0.95)).mean(), 1e-3 * every.mean()))
