"""Finds the few rows that spoil a selection, though they are too near the rest to be left out.

An outlier in y inflates the noise, which hides every effect. One in a column flattens that
column's coefficient.
"""

import numpy as np
from scipy import stats

from jaxbayes.checks._extreme_cases import stand_apart
from jaxbayes.checks._residuals import sample_rows, screened_blocks
from jaxbayes.io._cases import Cases

# A residual is far at this many robust sds, and a column's value at this many of its 10-90% ranges.
_FAR_SDS, _FAR_RANGES = 6, 4
_MOST_OUTLIERS = 0.1
_FALSE_ALARMS, _LEAST_CORRELATION = 0.002, 0.15


def far_residuals(residuals: np.ndarray) -> np.ndarray:
    """A few rows that hold over half the squared residuals, farthest first. There may be none."""
    sizes = np.abs(residuals - np.median(residuals))
    far = np.flatnonzero(sizes > _FAR_SDS * np.median(sizes) / stats.norm.ppf(0.75))
    if len(far) > _MOST_OUTLIERS * len(sizes) or 2 * sizes[far] @ sizes[far] <= sizes @ sizes:
        return far[:0]
    return far[np.argsort(-sizes[far])]


def are_isolated(residuals: np.ndarray, far: np.ndarray) -> bool:
    """Whether the farthest of the `far_residuals` lie past a gap, unlike a long tail."""
    sizes = np.abs(residuals[far] - np.median(residuals))
    counts = {len(far), 1 + int(np.argmax(sizes[:-1] / sizes[1:])) if len(far) > 1 else 1}
    return any(stand_apart(residuals, far[:count], len(counts)) for count in counts)


def describe_far_residuals(cases: Cases, far: np.ndarray) -> str:
    """The warning for the `far_residuals`."""
    return (
        f"{cases.y_label} is {cases.y[far[0]]:g} at {cases.row_name(far[0])}, far from the fit"
        f"{_and_more(far)}. That makes up most of the noise, and can hide effects. Correct such "
        "values or make them missing, or if they are real, use fit_density_regression."
    )


def describe_flattened_column(cases: Cases, residuals: np.ndarray) -> str | None:
    """A warning if a column has far values, and in its other rows an effect that the fit missed.

    Args:
        residuals: Of the `sample_rows`.
    """
    ends, best = np.stack([cases.x.min(0), cases.x.max(0)]), None
    least_z = stats.norm.isf(_FALSE_ALARMS / 2 / cases.x.shape[1])
    for chosen, columns, values in screened_blocks(cases.x, sample_rows(cases)):
        ranks = stats.rankdata(residuals[chosen])
        lower, middle, upper = np.quantile(values, [0.1, 0.5, 0.9], 0)
        reach = _FAR_RANGES * (upper - lower)
        for j in np.flatnonzero((np.abs(ends[:, columns] - middle).max(0) > reach) & (reach > 0)):
            near = np.abs(values[:, j] - middle[j]) <= reach[j]
            size = abs(_correlation((values[near, j] - middle[j]) / reach[j], ranks[near]))
            if size > _LEAST_CORRELATION and (z := size * np.sqrt(near.sum() - 1)) > least_z:
                least_z, best = z, (columns.start + j, middle[j], reach[j])
    if best is None:
        return None
    column, centre, limit = best
    distances = np.abs(cases.x[:, column] - centre)
    row = distances.argmax()
    return (
        f"Column {cases.encoding.names[column]!r} is {cases.x[row, column]:g} at "
        f"{cases.row_name(row)}, far from the rest{_and_more(np.flatnonzero(distances > limit))}. "
        "That hides its effect in the other rows. Correct such values or make them missing, or if "
        "they are real, take logs."
    )


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), np.finfo(float).tiny))


def _and_more(rows: np.ndarray) -> str:
    more = len(rows) - 1
    return f", as it is in {more} more row{'s' * (more > 1)}" * (more > 0)
