"""The latent y's distribution at given rows: a mixture of Student-t's, in float64 on the host."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from jaxbayes.models.density_regression import _tabulated

_TINY = 1e-290
# Of rows times experts, so that a solver's arrays stay in the processor's cache.
_CACHED_VALUES = 2**14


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

    def only(self, rows: np.ndarray) -> "Predictive":
        """At these of its rows."""
        return Predictive(
            self.log_weights[rows], self.locations[rows], self.scales[rows], self.freedom
        )

    def mean(self) -> np.ndarray:
        return (np.exp(self.log_weights) * self.locations).sum(1, keepdims=True)

    def log_terms(self, y: np.ndarray) -> np.ndarray:
        """Each expert's part of the density, along a last axis."""
        heights = self.log_weights - np.log(self.scales)
        return heights[:, None] + student_log_pdf(self.freedom, self._scores(y))

    def log_mass_terms(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Each expert's part of the probability between these, along a last axis."""
        freedom, low, high = self.freedom, self._scores(lower), self._scores(upper)
        # By symmetry each is a difference of upper tails, which keeps its digits.
        near, far = np.maximum(low, -high), np.maximum(high, -low)
        mass = special.stdtr(freedom, -near) - special.stdtr(freedom, -far)
        # Where that underflows or cancels, the density falls exponentially across the cell.
        width = np.maximum((upper - lower)[..., None] / self.scales[:, None], _TINY)
        decay = np.maximum((freedom + 1) * near / (freedom + near**2), 1e-9)
        sloping = student_log_pdf(freedom, near) + np.log(-np.expm1(-decay * width) / decay)
        sound = (mass > _TINY) & (width > 1e-6)
        return self.log_weights[:, None] + np.where(sound, np.log(mass.clip(_TINY)), sloping)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        each = np.exp(self.log_weights)[:, None] * special.stdtr(self.freedom, self._scores(y))
        return np.minimum(each.sum(-1), 1)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """For shares strictly between 0 and 1. It lies among the experts' own quantiles."""

        def excess(u: np.ndarray, row: np.ndarray, share: np.ndarray) -> np.ndarray:
            some = self.only(row.ravel().astype(int))
            return some.cdf(np.sinh(u).reshape(-1, 1)).reshape(u.shape) - share

        levels, where = np.unique(shares, return_inverse=True)
        z = special.stdtrit(self.freedom, levels[:, None])[where.reshape(shares.shape)]
        is_central = min(levels[0], 1 - levels[-1]) >= _tabulated.LEAST_SHARE
        is_light = self.freedom.min() >= _tabulated.LEAST_FREEDOM
        if is_central and is_light and shares.size >= _tabulated.CELLS:
            return self._quantile_by_table(shares, z)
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

    def _quantile_by_table(self, shares: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`z` are the standard quantiles, as (row, point, expert)."""
        freedom, found = self.freedom, np.empty(shares.size)
        table = _tabulated.StudentTable(freedom, lambda t: np.exp(student_log_pdf(freedom, t)))
        fields = np.exp(self.log_weights), self.locations, self.scales
        for part in np.array_split(np.arange(shares.size), z.size // _CACHED_VALUES + 1):
            rows, points = np.divmod(part, shares.shape[1])
            weights, locations, scales = (np.ascontiguousarray(a[rows].T) for a in fields)
            own = locations + scales * z[rows, points].T
            found[part] = _tabulated.mixture_quantiles(
                table, weights, locations, scales, own, shares[rows, points]
            )
        return found.reshape(shares.shape)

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


def student_log_pdf(freedom: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Of the standard distribution. SciPy's own spends most of its time on checks."""
    constant = -special.betaln(freedom / 2, 0.5) - np.log(freedom) / 2
    with np.errstate(over="ignore"):
        return constant - (freedom + 1) / 2 * np.log1p(t * t / freedom)


def quadratic_forms(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x' A x, as (row, matrix). Rounding must not make it negative."""
    return np.maximum(np.einsum("knd,nd->nk", x @ matrices, x), 0)
