"""Evaluates a fitted density at whatever a caller passes, and gives back the same shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbayes._errors import InputError

Function = Callable[[np.ndarray], np.ndarray]


def read_points(name: str, values: Any) -> np.ndarray:
    """An array of floats of any shape, with NaN where it was masked."""
    try:
        points = np.ma.filled(values, np.nan) if np.ma.isMA(values) else np.asarray(values)
        if points.dtype.kind in "cmM" or values is None:
            raise TypeError(f"it is of type {points.dtype}")
        return points.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a real number or an array of them ({error}).") from error


def at_points(name: str, values: Any, function: Function) -> np.ndarray:
    """`function` takes a flat array with no NaN. Its own axes come first."""
    points = read_points(name, values)
    return _where(~np.isnan(points), points, function, np.nan)


def read_shares(name: str, values: Any) -> np.ndarray:
    """The same, for probabilities from 0 to 1."""
    shares = read_points(name, values)
    if (outside := ~((shares >= 0) & (shares <= 1))).any():
        raise InputError(f"{name} must be from 0 to 1, such as 0.95; got {shares[outside][0]}.")
    return shares


def at_shares(name: str, values: Any, quantile: Function) -> np.ndarray:
    """`quantile` sees only shares strictly between 0 and 1. The ends give infinities."""
    shares = read_shares(name, values)
    return _where((shares > 0) & (shares < 1), shares, quantile, np.where(shares, np.inf, -np.inf))


def _where(usable: np.ndarray, points: np.ndarray, function: Function, others: Any) -> np.ndarray:
    """The function's values at the usable points, and `others` at the rest."""
    found = function(points[usable] if usable.any() else np.array([0.5]))
    results = np.full((*found.shape[:-1], *points.shape), others)
    results[..., usable] = found[..., : usable.sum()]
    return results[()]
