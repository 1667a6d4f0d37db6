"""The predictive distribution at the user's rows, a block at a time, in the user's units."""

from collections.abc import Callable

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.models.density_regression._predictive import Predictive, averaged
from jaxbayes.models.density_regression._result import Result

_BLOCK_VALUES = 2**20


def log_pdf(result: Result, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of y's values, as (row, point)."""
    found = over_rows(result, x, result.scaling.standard(y), Predictive.log_pdf)
    return found - np.log(result.scaling.scales[-1])


def cdf(result: Result, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At y's values, as (row, point)."""
    return over_rows(result, x, result.scaling.standard(y), Predictive.cdf)


def mean(result: Result, x: np.ndarray) -> np.ndarray:
    """Of y in each row."""
    return result.scaling.restored(over_rows(result, x, np.array(0.0), lambda p, _: p.mean()))


def over_rows(
    result: Result,
    x: np.ndarray,
    points: np.ndarray,
    function: Callable[[Predictive, np.ndarray], np.ndarray],
) -> np.ndarray:
    """`function` sees a block of complete rows, and points with no NaN, at a time."""
    if points.ndim > 2 or (points.ndim == 2 and len(points) not in (1, len(x))):
        raise InputError(
            f"The points have shape {points.shape}. Give one number, one list, or a table with "
            f"a row for each of X_new's {len(x)}."
        )
    table = np.broadcast_to(points, (len(x), points.shape[-1] if points.ndim else 1))
    results, fits = np.full(table.shape, np.nan), result.fits
    complete = np.flatnonzero(~np.isnan(x).any(1, where=result.scaling.scales[:-1] > 0))
    per_row = sum(len(fit.rates) for fit in fits) * (table.shape[1] + x.shape[1])
    step = _BLOCK_VALUES // per_row + 1
    for first in range(0, len(complete) * (table.size > 0), step):
        rows = complete[first : first + step]
        predictive = averaged(fits, result.weights, result.scaling.design(x[rows]))
        missing = np.isnan(at := table[rows])
        results[rows] = np.where(missing, np.nan, function(predictive, np.where(missing, 0, at)))
    return results if points.ndim else results[:, 0]
