"""Where the ascents start: each expert takes one cluster of the rows, found by k-means."""

import numpy as np
from scipy.cluster.vq import vq

from jaxbayes.models.density_regression._data import Standardised
from jaxbayes.models.density_regression.variational._ascent import Position
from jaxbayes.models.density_regression.variational._factors import EXPERT, GATE, Factors, Sums

_SAMPLE_ROWS, _LLOYD_STEPS, _BINS, _LEADING = 1000, 3, 6, 4


class Starts:
    """Clusters are sought in a few directions at a time, since most columns may be irrelevant."""

    def __init__(self, data: Standardised, rows: int, rng: np.random.Generator) -> None:
        sample = data.rows(slice(min(rows, _SAMPLE_ROWS)))
        self._data, self._rows, self._rng = data, rows, rng
        self._x, self._residuals = sample.x, sample.y - data.line @ sample.x
        self._spread = data.noise
        self._tamed = np.clip(self._residuals / self._spread, -4, 4)
        ranked = 1 + np.argsort(-_departures(sample.x[1:], self._tamed), kind="stable")
        self._columns = np.eye(len(sample.x))[ranked[:_LEADING]]
        self._trend = data.line[None] / (np.std(data.line @ sample.x) + 1e-9)

    def position(self, size: int, turn: int, capacity: int) -> Position:
        """The six turns cluster in different directions. The last finds lines that cross."""
        columns, rng = self._columns, self._rng
        directions, of_residuals = [
            (columns[:1], []),
            (columns[:1], [self._tamed]),
            (np.vstack([columns[:2], self._trend]), []),
            (columns[:0], [self._tamed]),
            (columns, [self._tamed]),
            (columns[:0], [np.tanh(self._tamed * (columns[0] @ self._x))]),
        ][turn]
        points = np.vstack([np.clip(directions @ self._x, -4, 4), *of_residuals]).T
        centres, members = _k_means(points, size, rng)

        counts = members.sum(1) + 1.0
        # On odd turns each expert starts with its cluster's slopes, and not just its level.
        terms = np.vstack([np.eye(1, len(self._x)), columns[: 2 * (turn % 2)]])
        z = np.clip(terms @ self._x, -4, 4)
        grams = members[:, None] * z @ z.T + np.eye(len(z))
        shifts = np.linalg.solve(grams, (members * self._tamed @ z.T)[..., None])[..., 0]
        variances = ((members * (self._tamed - shifts @ z) ** 2).sum(1) + 1) / counts
        mean = np.zeros((2, capacity, len(self._x)))
        mean[EXPERT, :size] = self._data.line + self._spread * shifts @ terms
        # The gate is the linear discriminant of the clusters.
        along = centres[:, : len(directions)]
        scatter = ((points - members.T @ centres)[:, : len(directions)] ** 2).sum(1).mean()
        sharpness = len(directions) / (scatter + 0.02)
        mean[GATE, :size] = sharpness * along @ directions
        mean[GATE, :size, 0] += np.log(counts) - sharpness * (along**2).sum(1) / 2
        mean[GATE, :size] -= mean[GATE, :size].mean(0)
        variances = self._spread**2 * np.pad(variances, (0, capacity - size), constant_values=1)
        return self._with_means(mean, variances, size)

    def _with_means(self, mean: np.ndarray, variances: np.ndarray, size: int) -> Position:
        _, capacity, width = mean.shape
        prior, count = self._data.prior, self._rows / size
        # Tight factors let the first responsibilities follow the means alone.
        tightness = 10 * max(self._rows, width) * np.maximum(np.mean(self._x**2, 1), 1)
        precision = np.broadcast_to(np.diag(tightness), (2, capacity, width, width))
        shape = np.full(capacity, prior.shape + count / 2)
        ridges = np.array([100 * prior.rate * np.ones(width), np.full(width, 0.1)])
        factors = Factors(
            active=np.arange(capacity) < size,
            mean=mean,
            precision=precision,
            covariance=0 * precision,
            log_determinant=np.zeros((2, capacity)),
            shape=shape,
            rate=shape * variances,
            ridges=np.clip(ridges, prior.least, prior.most),
        )
        sums = Sums(np.array(0.0), 0 * mean, np.zeros((3, capacity, width, width)), 0 * shape)
        lowest, none, whole = map(np.array, (-np.inf, 0.0, 1.0))
        return Position(factors, sums, lowest, (mean, np.log(variances)), none, whole)


def _departures(x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """For each column, what the residuals gain from a mean and variance for each slice of it."""
    usable = len(residuals) // min(_BINS, len(residuals)) * min(_BINS, len(residuals))
    slices = residuals[np.argsort(x[:, :usable], 1, kind="stable")]
    return -np.log(slices.reshape(len(x), min(_BINS, usable), -1).var(-1) + 0.01).sum(1)


def _k_means(points: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Centres, and indicators of their members. It begins from strata of the first coordinate."""
    strata = (np.arange(size) + rng.random(size)) / size
    centres = points[np.argsort(points[:, 0])[(strata * len(points)).astype(int)]]
    for _ in range(_LLOYD_STEPS):
        members = 1.0 * (vq(points, centres, check_finite=False)[0] == np.arange(size)[:, None])
        centres = (members @ points + 0.1 * centres) / (members.sum(1, keepdims=True) + 0.1)
    return centres, members
