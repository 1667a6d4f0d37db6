"""The distribution of y at given rows: a mixture of Student-t's, in float64 on the host."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise


class Experts(NamedTuple):
    """One fit, with a row for each expert. The fields are those of its `Factors`."""

    gates: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray

    def at(self, x: np.ndarray) -> "Predictive":
        widening = 1 + quadratic_forms(self.covariances, x)
        return Predictive(
            special.log_softmax(x @ self.gates.T, 1),
            x @ self.means.T,
            np.sqrt(self.rates / self.shapes * widening),
            2 * self.shapes,
        )


class Predictive(NamedTuple):
    """Arrays of (row, expert). The methods take and give arrays of (row, point)."""

    log_weights: np.ndarray
    locations: np.ndarray
    scales: np.ndarray
    freedom: np.ndarray

    def mean(self) -> np.ndarray:
        return (np.exp(self.log_weights) * self.locations).sum(1, keepdims=True)

    def log_pdf(self, y: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_terms(y), -1)

    def log_terms(self, y: np.ndarray) -> np.ndarray:
        """Each expert's part of the density, along a last axis."""
        freedom, z = self.freedom, self._scores(y)
        constant = -special.betaln(freedom / 2, 0.5) - np.log(freedom) / 2
        heights = self.log_weights + constant - np.log(self.scales)
        with np.errstate(over="ignore"):
            return heights[:, None] - (freedom + 1) / 2 * np.log1p(z * z / freedom)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        each = np.exp(self.log_weights)[:, None] * special.stdtr(self.freedom, self._scores(y))
        return np.minimum(each.sum(-1), 1)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """For shares strictly between 0 and 1. It lies among the experts' own quantiles."""

        def excess(u: np.ndarray, row: np.ndarray, share: np.ndarray) -> np.ndarray:
            rows = row.ravel().astype(int)
            some = Predictive(
                self.log_weights[rows], self.locations[rows], self.scales[rows], self.freedom
            )
            return some.cdf(np.sinh(u).reshape(-1, 1)).reshape(u.shape) - share

        levels, where = np.unique(shares, return_inverse=True)
        z = special.stdtrit(self.freedom, levels[:, None])[where.reshape(shares.shape)]
        each = np.arcsinh(self.locations[:, None] + self.scales[:, None] * z)
        found = elementwise.find_root(
            excess,
            (each.min(-1) - 1e-3, each.max(-1) + 1e-3),
            args=(np.arange(len(shares))[:, None], shares),
            tolerances={"xatol": 1e-12},
        )
        return np.sinh(found.x)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        edges = np.exp(self.log_weights).cumsum(1)[:, None, :-1]
        chosen = (rng.random((len(edges), size, 1)) > edges).sum(-1)
        locations, scales = (
            np.take_along_axis(a, chosen, 1) for a in (self.locations, self.scales)
        )
        return locations + scales * rng.standard_t(self.freedom[chosen])

    def _scores(self, y: np.ndarray) -> np.ndarray:
        return (y[..., None] - self.locations[:, None]) / self.scales[:, None]


def averaged(fits: list[Experts], weights: np.ndarray, x: np.ndarray) -> Predictive:
    """One mixture of the experts of all the fits, at these rows."""
    parts = [fit.at(x) for fit in fits]
    weighted = [
        part._replace(log_weights=part.log_weights + np.log(weight))
        for part, weight in zip(parts, weights, strict=True)
    ]
    return Predictive(*(np.concatenate(field, -1) for field in zip(*weighted, strict=True)))


def quadratic_forms(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x' A x, as (row, matrix). Rounding must not make it negative."""
    return np.maximum(np.einsum("knd,nd->nk", x @ matrices, x), 0)
