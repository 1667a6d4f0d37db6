"""Quantiles of many mixtures of the same Student-t's, from a table of their distribution functions.

SciPy's function takes most of a prediction's time. The table is within about 1e-9 of it.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

# Nearer to 0 or 1, or with heavier tails, the table's error would show in a quantile.
LEAST_SHARE, LEAST_FREEDOM = 1e-3, 2
CELLS = 1024
_MOST_STEPS, _NEAR = 200, 1e-6


class StudentTable:
    """A cubic in each even cell of t / (1 + |t|), for each of some degrees of freedom."""

    def __init__(self, freedom: np.ndarray, density: Callable[[np.ndarray], np.ndarray]) -> None:
        knots = np.linspace(-1, 1, CELLS + 1)[1:-1, None]
        t = knots / (1 - np.abs(knots))
        values = np.pad(
            special.stdtr(freedom, t), ((1, 1), (0, 0)), constant_values=((0, 1), (0, 0))
        )
        slopes = np.pad(density(t) * (1 + np.abs(t)) ** 2 * 2 / CELLS, ((1, 1), (0, 0)))
        rise, left, right = np.diff(values, axis=0), slopes[:-1], slopes[1:]
        terms = values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise
        self._terms = [term.T.ravel() for term in terms]
        self._firsts = CELLS * np.arange(len(freedom))[:, None]

    def cdf_and_pdf(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At scores of (expert, row)."""
        shrink = 1 / (1 + np.abs(t))
        place = (t * shrink + 1) * (CELLS / 2)
        cell = place.astype(int).clip(0, CELLS - 1)
        u = place - cell
        cell += self._firsts
        a, b, c, d = (term.take(cell) for term in self._terms)
        d *= u
        c += d
        b += c * u
        return a + b * u, (b + (c + d) * u) * shrink * shrink * (CELLS / 2)


def mixture_quantiles(
    table: StudentTable,
    weights: np.ndarray,
    locations: np.ndarray,
    scales: np.ndarray,
    own: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """One for each row, by Newton's method within a bracket. `own` are the experts' quantiles.

    `shares` has a value for each row, and the other arrays are of (expert, row).
    """
    found, rows = np.empty(len(shares)), np.arange(len(shares))
    y, low, high = (weights * own).sum(0), own.min(0), own.max(0)
    last_step = high - low
    for _ in range(_MOST_STEPS):
        cdf, pdf = table.cdf_and_pdf((y - locations) / scales)
        excess = np.einsum("kn,kn->n", weights, cdf) - shares
        low, high = np.where(excess < 0, (y, high), (low, y))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = y - excess / np.einsum("kn,kn->n", weights, pdf / scales)
        is_sound = (low <= newton) & (newton <= high) & (np.abs(newton - y) <= last_step / 2)
        # An expert with no weight can lie very far off, so the bracket is halved in arcsinh(y).
        moved = np.where(is_sound, newton, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        last_step = np.abs(moved - y)
        # Newton's step squares the error, so a step that is short beside every scale is the last.
        settled = (is_sound & (last_step < _NEAR * scales.min(0))) | (
            last_step <= 1e-14 * np.abs(y)
        )
        found[rows] = y = moved
        if not (going := ~settled & np.isfinite(y)).any():
            break
        if not going.all():
            rows, y, low, high, last_step, shares, weights, locations, scales = (
                a.compress(going, -1)
                for a in (rows, y, low, high, last_step, shares, weights, locations, scales)
            )
    return found
