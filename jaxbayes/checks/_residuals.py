"""Looks in a regression's residuals for a pattern or a changing spread, along rows and columns.

Long tables are checked on a sample of their rows, and wide ones on a choice of their columns.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxbayes.checks._response import goes_below_zero
from jaxbayes.checks._season import Season, find_season
from jaxbayes.checks._spread import SpreadChange, spread_change
from jaxbayes.io._cases import Cases

_SAMPLE_ROWS = 10_000
# Every column is screened for a change of spread, on at least this many rows, and a few are tested.
_SCREENED_ROWS, _SCREENED_VALUES, _BLOCK_COLUMNS, _TESTED_COLUMNS = 500, 4_000_000, 256, 4
# The columns that are screened for a season, and those that are tested.
_SEASON_COLUMNS, _SEASON_TESTS = 50, 2
# Neighbours' residuals are alike past this z. At this correlation, errors of a mean are 1.5 times
# those that independent noise would give.
_SMOOTH_Z, _LEAST_CORRELATION = 4, 0.4
_FEWEST_LEVELS = 16
_ROW = "the row number"
# A spread this many times the pooled one leaves a 90% interval covering under 83%. Failing that, a
# change matters only if it makes some intervals about twice too wide.
_LEAST_EXCESS, _LEAST_FACTOR = 1.2, 2.2
# By chance, 1 fit in 400 passes this z.
_GROWTH_Z = 2.8
# A column is named in place of the level if the residuals' sizes follow it this much more closely.
_BETTER_ACCOUNT = 1.3
# The share of its probability that a fit must put below zero: half of an interval's lower tail.
_LEAST_BELOW_ZERO = 0.025


class Spread(NamedTuple):
    """`along` is "level", "column" or "rows". `words` say how the spread changes, in a sentence."""

    along: str
    words: str


class Pattern(NamedTuple):
    """`kind` is "season", "curve" along a column, or "drift" along the rows."""

    kind: str
    warning: str


class _Order(NamedTuple):
    """Residuals, a variable to order them by, and the words for its unit and for itself."""

    residuals: np.ndarray
    along: np.ndarray
    unit: str
    variable: str


def screened_blocks(x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Every column, a block at a time: which of `rows` are used, the columns, and their values."""
    step = max(len(rows) // max(_SCREENED_ROWS, _SCREENED_VALUES // x.shape[1]), 1)
    for first in range(0, x.shape[1], _BLOCK_COLUMNS):
        columns = slice(first, first + _BLOCK_COLUMNS)
        yield slice(None, None, step), columns, x[rows[::step], columns]


def sample_rows(cases: Cases) -> np.ndarray:
    """The rows that are checked, in order."""
    rows = len(cases.y)
    return np.sort(np.random.default_rng(0).choice(rows, min(rows, _SAMPLE_ROWS), False))


def find_spread(cases: Cases, residuals: np.ndarray, fitted: np.ndarray) -> Spread | None:
    """The largest change of spread, given the residuals and fitted means of the `sample_rows`."""
    rows, label, width = sample_rows(cases), cases.y_label, cases.x.shape[1]
    found: list[tuple[SpreadChange, str, str]] = []
    for j in _likeliest_to_change(cases.x, rows, residuals):
        if change := _change_that_matters(residuals, cases.x[rows, j], 3 * width):
            found.append(
                (change, "column", f"where {cases.encoding.names[j]!r} is {_range(change)}")
            )
    if not _is_sorted(cases.y) and (change := _change_that_matters(residuals, rows, 3)):
        ends = (cases.row_name(int(end)) for end in (change.lower, change.upper))
        found.append((change, "rows", "from {} to {}".format(*ends)))
    if growth := _growth_with_level(residuals, fitted):
        trend, factor = growth
        # The level follows its strongest column, and is the simpler account of the two.
        if all(abs(change.trend) < _BETTER_ACCOUNT * trend for change, *_ in found):
            return Spread("level", f"The error in {label} grows with its level, {factor:.2g}-fold.")
    if change := _change_that_matters(residuals, fitted, 3):
        found.append((change, "column", f"where the fitted mean is {_range(change)}"))
    if not found:
        return None
    change, along, where = max(found, key=lambda each: each[0].factor)
    size = f"{change.ratio:.2g} times as large"
    return Spread(along, f"The spread of {label} about the fit is {size} {where} as elsewhere.")


def describe_pattern(
    cases: Cases, residuals: np.ndarray, residuals_of: Callable[[np.ndarray], np.ndarray]
) -> Pattern | None:
    """A season along a column or the rows, or failing that, a serial correlation.

    Args:
        residuals: Of the `sample_rows`.
        residuals_of: Gives those of other rows.
    """
    rows, names, label = sample_rows(cases), cases.encoding.names, cases.y_label
    orders = [
        _Order(residuals, cases.x[rows, j], f"in {names[j]!r}", repr(names[j]))
        for j in _likeliest_times(cases.x[rows, :_SEASON_COLUMNS], residuals)
    ]
    if not _is_sorted(cases.y):
        runs = [(residuals, rows)]
        if len(rows) < len(cases.y):
            # A sample is too sparse to show a short period.
            runs.insert(0, (residuals_of(run := np.arange(_SAMPLE_ROWS)), run))
        orders += [_Order(each, cases.positions[run], "rows", _ROW) for each, run in runs]
    for values, along, unit, variable in orders:
        if season := _find_season(values, along.astype(float)):
            return Pattern(
                "season",
                f"The residuals of {label} have a season, with a period of {season.period:.4g} "
                f"{unit}. It holds {season.share:.0%} of their variance. Add columns for it: the "
                f"sine and cosine of 2 pi times {variable} over the period, or its phase as text.",
            )
    least = max(_LEAST_CORRELATION, _SMOOTH_Z / np.sqrt(len(rows)))
    correlations = [_serial_correlation(order.residuals, order.along) for order in orders]
    if max(correlations, default=0) <= least:
        return None
    variable = orders[np.argmax(correlations)].variable
    found = (
        f"The residuals of {label} follow a curve along {variable}: neighbours have a correlation "
        f"of {max(correlations):.2f}."
    )
    if variable == _ROW:
        cure = f"Add columns for it: time, its sine and cosine, or earlier values of {label}"
        return Pattern("drift", f"{found} That is a drift or a slow season. {cure}.")
    cure = f"Add columns for it, such as powers of {variable}, or a sine and cosine"
    return Pattern("curve", f"{found} That is a bend or a slow season. {cure}.")


def describe_negatives(cases: Cases, chances: np.ndarray) -> str | None:
    """A warning if y is never negative, given the `sample_rows`' fitted chances that it is."""
    if chances.mean() < _LEAST_BELOW_ZERO or not goes_below_zero(cases.y, chances):
        return None
    return (
        f"{cases.y_label} is never negative, but its 90% predictive interval goes below zero in "
        f"{np.mean(chances > 0.05):.0%} of the rows. {transform_advice(cases)}."
    )


def transform_advice(cases: Cases) -> str:
    """For a y that is never negative."""
    return f"Fit the {'log' if cases.y.min() > 0 else 'square root'} of {cases.y_label}"


def _change_that_matters(
    residuals: np.ndarray, along: np.ndarray, tries: int
) -> SpreadChange | None:
    """A few rows with somewhat less noise than the rest do no harm."""
    if (change := spread_change(residuals, along, tries)) is None:
        return None
    share = np.mean((along >= change.lower) & (along <= change.upper))
    excess = max(change.ratio, 1) / np.sqrt(share * change.ratio**2 + 1 - share)
    return change if excess > _LEAST_EXCESS or change.factor > _LEAST_FACTOR else None


def _growth_with_level(residuals: np.ndarray, fitted: np.ndarray) -> tuple[float, float] | None:
    """The sizes' correlation with the level, and their ratio between its top and bottom quarters.

    One test of a steady rise has more power than `spread_change`, which tries every range.
    """
    sizes, levels = np.abs(residuals - np.median(residuals)), stats.rankdata(fitted)
    if np.ptp(sizes) == 0 or np.ptp(levels) == 0:
        return None
    scores = special.ndtri((1 + stats.rankdata(sizes) / (len(sizes) + 1)) / 2)
    trend = np.corrcoef(scores, levels)[0, 1]
    lower, upper = np.quantile(levels, [0.25, 0.75])
    low, high = sizes[levels <= lower].mean(), sizes[levels >= upper].mean()
    matters = high > _LEAST_EXCESS * sizes.mean() or high > _LEAST_FACTOR * low
    if trend * np.sqrt(len(sizes) - 1) < _GROWTH_Z or not matters:
        return None
    return float(trend), float(high / max(low, 1e-3 * high))


def _range(change: SpreadChange) -> str:
    lower, upper = change.lower, change.upper
    return f"{lower:.4g}" if lower == upper else f"from {lower:.4g} to {upper:.4g}"


def _is_sorted(y: np.ndarray) -> bool:
    """Rows that were sorted by y have no order of their own."""
    return bool(np.all(y[1:] >= y[:-1]) or np.all(y[1:] <= y[:-1]))


def _likeliest_to_change(x: np.ndarray, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The columns whose two ends and middle differ most in the ranks of the residuals' sizes."""
    if x.shape[1] <= 2 * _TESTED_COLUMNS:
        return np.arange(x.shape[1])
    ranks, scores = stats.rankdata(np.abs(residuals - np.median(residuals))), []
    for chosen, _, values in screened_blocks(x, rows):
        sizes = ranks[chosen] - ranks[chosen].mean()
        lower, upper = np.sort(values, 0)[[len(values) // 4, -1 - len(values) // 4]]
        parts = values < lower, values > upper, (values >= lower) & (values <= upper)
        scores.append(sum((sizes @ part) ** 2 / np.maximum(part.sum(0), 1) for part in parts))
    return np.argsort(-np.concatenate(scores))[:_TESTED_COLUMNS]


def _likeliest_times(x: np.ndarray, residuals: np.ndarray) -> list[int]:
    """Columns that are evenly spaced, as times are, or along which the residuals are smooth."""
    scores = {}
    for j, values in enumerate(x.T):
        if len(gaps := np.diff(np.unique(values))) < _FEWEST_LEVELS:
            continue
        z = _serial_correlation(residuals, values) * np.sqrt(len(values))
        if z > _SMOOTH_Z or np.mean(np.isclose(gaps, np.median(gaps), 0.1, 0)) > 0.8:
            scores[j] = abs(z)
    return sorted(scores, key=lambda j: -scores[j])[:_SEASON_TESTS]


def _serial_correlation(residuals: np.ndarray, along: np.ndarray) -> float:
    """Of the ranks of neighbours. Ties are shuffled, or the rows' own order would show through."""
    order = np.lexsort([np.random.default_rng(0).random(len(along)), along])
    ranks = stats.rankdata(residuals)[order] - (len(along) + 1) / 2
    return float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1))


def _find_season(residuals: np.ndarray, along: np.ndarray) -> Season | None:
    """Without a column's sparse tails, whose long gaps turn a plain bend into false cycles."""
    lower, upper = np.quantile(along, [0.25, 0.75])
    dense = np.abs(along - (lower + upper) / 2) <= 1.1 * (upper - lower)
    return find_season(residuals[dense], along[dense])
