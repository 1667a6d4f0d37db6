"""Finds fill codes and other values that are out of all proportion to the rest of a column."""

import numpy as np

# Of Cauchy samples, one in a hundred has its largest value this many times the next.
_GAP = 100
# A run of nines, such as -999, is seldom a measurement, so a smaller gap is enough.
_GAP_FOR_NINES = 5
NINES = 10.0 ** np.arange(2, 16) - 1
# The tails of a peak without noise fall through gap after gap, down to nothing.
_WIDEST_BULK = 1e6
_FEWEST_IN_BULK = 3


def is_nines(values: np.ndarray | float) -> np.ndarray:
    """Whether each is a run of nines of either sign, such as 99 or -9999."""
    return np.isin(np.abs(values), NINES)


def extreme_rows(values: np.ndarray) -> np.ndarray:
    """The positions of values that a wide gap parts from the rest, in distance from the median.

    They are under half the rows and take few different values, which tells them from a second
    level of precise data. Heavy tails have no such gap, and a column that is mostly one value has
    no scale to measure it by. NaN is passed over.
    """
    present = np.flatnonzero(~np.isnan(values))
    if len(present) <= _FEWEST_IN_BULK:
        return present[:0]
    column = values[present].astype(np.float64)
    # Halved, so that the difference of two huge values does not overflow.
    distances = np.abs(column / 2 - np.quantile(column, 0.5, method="lower") / 2)
    order = np.argsort(distances)
    distances, ties = distances[order], np.count_nonzero(distances == 0)
    firsts = np.arange(max(len(column) // 2 + 1, int(ties) + _FEWEST_IN_BULK), len(column))
    gaps = np.where(is_nines(column[order[firsts]]), _GAP_FOR_NINES, _GAP)
    for first in firsts[distances[firsts] / gaps > distances[firsts - 1]]:
        has_scale = distances[first - 1] / _WIDEST_BULK < np.median(distances[ties:first])
        if has_scale and len(np.unique(column[order[first:]])) <= max(5, len(column) // 100):
            return np.sort(present[order[first:]])
    return present[:0]


def describe_extremes(name: str, values: np.ndarray, rows: np.ndarray, first_row: str) -> str:
    """A sentence on the `extreme_rows`, to which the caller adds what it did and the cure.

    Args:
        first_row: How the user knows `rows[0]`, as `row_name` gives it.
    """
    rest = np.delete(values, rows)
    more = len(rows) - 1
    others = f", and as far out in {more} more row{'s' * (more > 1)}" * (more > 0)
    return (
        f"{name} is {values[rows[0]]:g} at {first_row}{others}, while the rest lie between "
        f"{np.nanmin(rest):.4g} and {np.nanmax(rest):.4g}. That looks like a fill code or an error."
    )
