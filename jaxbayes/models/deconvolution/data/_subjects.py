"""Measurements grouped by subject, in standardised units."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# No error that a method sees is below this, so that none needs a case of its own for exact values.
LEAST_SD = 1e-3
# On the host, an error below the first is lost in rounding, and the square of the second is finite.
_EXACT_SD, LARGEST_SD = 1e-13, 1e100


@dataclass(frozen=True)
class Subjects:
    """`y` has the rows of a subject together, and `counts` says how many each has.

    `sd` is that of each row's error, or one number for all.
    """

    y: np.ndarray
    sd: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def replicated(self) -> bool:
        return len(self.y) > len(self)

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def row_sds(self) -> np.ndarray:
        return np.broadcast_to(np.clip(self.sd, _EXACT_SD, LARGEST_SD), self.y.shape)

    @cached_property
    def variances(self) -> np.ndarray:
        """Of the errors of `means`."""
        if self.sd.ndim == 0:
            return self.row_sds[0] ** 2 / self.counts
        return 1 / self.total(self.row_sds**-2)

    @cached_property
    def means(self) -> np.ndarray:
        """Weighted by precision."""
        return self.average(self.y)

    @cached_property
    def exact(self) -> np.ndarray:
        """A mask of the subjects whose error is 0, or too small for float64 to show."""
        return np.sqrt(self.variances) <= 2 * _EXACT_SD * np.maximum(np.abs(self.means), 1)

    @cached_property
    def deviations(self) -> np.ndarray:
        return self.y - self.means[self.owners]

    def total(self, rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(rows, self.firsts) if self.replicated else rows

    def average(self, rows: np.ndarray) -> np.ndarray:
        return self.total(rows * self.row_sds**-2) * self.variances if self.replicated else rows

    def take(self, chosen: np.ndarray) -> "Subjects":
        counts = self.counts[chosen]
        starts = np.cumsum(counts) - counts
        rows = np.repeat(self.firsts[chosen] - starts, counts) + np.arange(counts.sum())
        return Subjects(self.y[rows], self.sd[rows] if self.sd.ndim else self.sd, counts)

    def at_most(self, size: int, rng: np.random.Generator) -> "Subjects":
        return self if len(self) <= size else self.take(rng.choice(len(self), size, replace=False))

    def blocks(self, rows: int) -> Iterator["Subjects"]:
        """Runs of subjects with about this many rows."""
        cuts = np.flatnonzero(np.diff(self.firsts // rows)) + 1
        return map(self.take, np.split(np.arange(len(self)), cuts))
