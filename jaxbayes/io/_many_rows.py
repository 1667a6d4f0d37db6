"""What makes predictions for a million rows quick: no row twice, and quantiles by sorting."""

from collections.abc import Sequence

import numpy as np

_CACHED_VALUES = 2**16


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, in order of the first column, and each row's place among those."""
    order = np.argsort(columns[0])
    is_first = _differs(columns[0][order])
    if len(columns) > 1 and not is_first.all():
        order = np.lexsort(columns[::-1])
        for column in columns[1:]:
            is_first |= _differs(column[order])
    places = np.empty(len(order), int)
    places[order] = np.cumsum(is_first) - 1
    return order[is_first], places


def quantiles_of_draws(draws: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """As `np.quantile(draws, shares, 0)`, and quickest if each column is contiguous."""
    places = np.asarray(shares) * (len(draws) - 1)
    ranks = np.stack([np.floor(places), np.ceil(places)], 1).astype(int)
    least, most = draws.min(1, initial=np.inf), draws.max(1, initial=-np.inf)
    near = [_contenders(least, most, *pair) for pair in ranks]
    if np.isfinite([least, most]).all() and sum(len(rows) for rows, _ in near) < len(draws) / 4:
        pairs = [
            _ranked(draws[rows], pair - lower)
            for (rows, lower), pair in zip(near, ranks, strict=True)
        ]
    else:
        pairs = np.split(_ranked(draws, ranks.ravel()), len(ranks))
    below, above = np.stack(pairs, 1)
    return below + (above - below) * (places % 1)[:, None]


def _contenders(
    least: np.ndarray, most: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, int]:
    """The draws that may hold these ranks in some column, and how many lie below in every one.

    They are few if the columns are alike, as a curve's are at neighbouring points.
    """
    is_below, is_above = most < np.sort(least)[first], least > np.sort(most)[last]
    return np.flatnonzero(~is_below & ~is_above), int(is_below.sum())


def _ranked(draws: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """As (rank, column). NumPy sorts with vector instructions, and so faster than it selects."""
    found = []
    for block in np.array_split(draws.T, draws.size // _CACHED_VALUES + 1):
        (ordered := np.array(block, order="C")).sort()
        found.append(np.where(np.isnan(ordered[:, -1:]), np.nan, ordered[:, ranks]))
    return np.concatenate(found).T


def _differs(values: np.ndarray) -> np.ndarray:
    """From the one before. The first does, and so does NaN."""
    return np.r_[True, values[1:] != values[:-1]][: len(values)]
