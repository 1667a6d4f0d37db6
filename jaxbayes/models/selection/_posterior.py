"""Posterior draws over all the table's columns in the user's units, and what they imply."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxbayes.models.selection._data import Standardised
from jaxbayes.models.selection._settings import Inferred

# Correlations are kept among this many of the likeliest columns, for credible sets.
GROUPED_COLUMNS = 300
LEAST_CORRELATION = 0.5


@dataclass(frozen=True)
class Posterior:
    """Draws run chain after chain.

    Attributes:
        coefficients: (draw, column). An entry is stored if and only if the column is in.
        level, sigma: (chain, draw). The level is the mean of y where the columns are at `means`.
        forced: The columns that are always in.
        correlations: Among the `grouped` columns, with the forced ones taken out.
    """

    inclusion: np.ndarray
    coefficients: sparse.csr_array
    level: np.ndarray
    sigma: np.ndarray
    means: np.ndarray
    forced: np.ndarray
    grouped: np.ndarray
    correlations: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        return self.coefficients.sum(0) / self.sigma.size

    @cached_property
    def used(self) -> np.ndarray:
        """The columns that are in some draw."""
        return np.unique(self.coefficients.indices)

    def included(self, columns: np.ndarray) -> np.ndarray:
        """Booleans of (draw, column)."""
        part = self.coefficients[:, columns]
        flags = np.ones(part.nnz, bool), part.indices, part.indptr
        return sparse.csr_array(flags, part.shape).toarray()

    def intercepts(self) -> np.ndarray:
        return self.level - (self.coefficients @ self.means).reshape(self.level.shape)

    def quantiles(self, shares: list[float]) -> np.ndarray:
        """Of each coefficient, counting it as 0 in the draws that leave it out."""
        values, by_column = np.zeros((len(shares), len(self.means))), self.coefficients.tocsc()
        for part in np.array_split(self.used, len(self.used) // 256 + 1):
            values[:, part] = np.quantile(by_column[:, part].toarray(), shares, axis=0)
        return values

    def model_counts(self) -> Counter[tuple[int, ...]]:
        rows = np.split(self.coefficients.indices, self.coefficients.indptr[1:-1])
        return Counter(tuple(row.tolist()) for row in rows)

    def credible_sets(self, prob: float) -> list[list[int]]:
        """From each likely column, add the correlated one that covers most draws, until enough."""
        included, sets = self.included(self.grouped), []
        free = included.sum(0) > 0
        for seed in np.flatnonzero(free):
            members, covered, eligible = [], np.zeros(len(included), bool), free.copy()
            gains = 1 * (eligible & (np.arange(len(free)) == seed))
            while gains.any() and covered.mean() < prob:
                members.append(gains.argmax())
                covered |= included[:, members[-1]]
                eligible &= np.abs(self.correlations[members[-1]]) >= LEAST_CORRELATION
                gains = np.zeros(len(free), int)
                gains[eligible] = included[:, eligible][~covered].sum(0)
            if covered.mean() >= prob:
                sets.append(self.grouped[members].tolist())
                free[members] = False
        return sets


def restore_units(inferred: Inferred, data: Standardised, rows: int, seed: int) -> Posterior:
    """Also draws what was integrated out: the intercept and the forced columns' coefficients."""
    rng, sigma = np.random.default_rng([seed, 1]), inferred.sigma
    candidates, forced, width = data.candidates, data.forced, len(data.means) - 1
    # Mirrored pairs, so that these draws add no noise to the means.
    normals = rng.standard_normal((-(-sigma.size // 2), len(forced) + 1))
    noise = (
        sigma.reshape(-1, 1)
        * np.stack([normals, -normals], 1).reshape(-1, len(forced) + 1)[: sigma.size]
    )
    fixed = data.forced_fit[:, -1] - inferred.coefficients @ data.forced_fit[:, :-1].T
    fixed += np.linalg.solve(data.forced_root, noise[:, 1:].T).T
    chosen, draws = inferred.coefficients.tocoo(), np.arange(sigma.size)
    columns = np.r_[candidates[chosen.col], np.tile(forced, sigma.size)]
    values = np.r_[chosen.data, fixed.ravel()] * (data.scales[-1] / data.scales[columns])
    places = np.r_[chosen.row, draws.repeat(len(forced))], columns

    inclusion = np.zeros(width)
    inclusion[candidates], inclusion[forced] = inferred.inclusion, 1
    likeliest = np.argsort(-inferred.inclusion, kind="stable")[:GROUPED_COLUMNS]
    units = data.design.columns[likeliest]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    return Posterior(
        inclusion=inclusion,
        coefficients=sparse.csr_array((values, places), (sigma.size, width)).sorted_indices(),
        level=data.means[-1] + data.scales[-1] * noise[:, 0].reshape(sigma.shape) / np.sqrt(rows),
        sigma=data.scales[-1] * sigma,
        means=data.means[:-1],
        forced=forced,
        grouped=candidates[likeliest],
        correlations=(units @ units.T).astype(np.float32),
    )
