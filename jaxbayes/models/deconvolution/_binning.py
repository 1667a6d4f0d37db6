"""Turns subjects into the rows of a likelihood, merging those that the error cannot tell apart."""

import numpy as np

from jaxbayes.models.deconvolution._model import AnyError, GaussianError, LaplaceError, Likelihood
from jaxbayes.models.deconvolution._noise import Noise, trapezoid_weights
from jaxbayes.models.deconvolution.data._standardise import fences
from jaxbayes.models.deconvolution.data._subjects import LEAST_SD, Subjects
from jaxbayes.runtime._buckets import padded_size

BLOCK_ROWS = 256
_FINEST_BIN, _BINS_PER_SD, _VARIANCE_STEP, _DENSE_BINS = 0.02, 10, 0.1, 4096
_GRID_POINTS, _TAIL_POINTS = 256, 48


def has_closed_form(error: str, replicated: bool) -> bool:
    """Whether a subject's true value can be integrated out without a grid."""
    return error == "gaussian" or (error == "laplace" and not replicated)


def likelihood_blocks(subjects: Subjects, noise: Noise) -> Likelihood:
    """The likelihood in closed form where there is one, and else on a grid."""
    if has_closed_form(noise.kind, subjects.replicated):
        kind = GaussianError if noise.kind == "gaussian" else LaplaceError
        return kind(*in_blocks(*binned(subjects.means, subjects.variances)))
    grid = _grid(subjects)
    masses = np.vstack([_masses(block, noise, grid) for block in subjects.blocks(2048)])
    weight, masses = in_blocks(np.ones(len(subjects)), masses)
    gaps = np.pad(np.diff(grid), 1, "edge")
    blur = np.minimum(gaps[1:], gaps[:-1]) ** 2 / 4
    return AnyError(
        weight, masses.swapaxes(1, 2), *(np.tile(a, (len(weight), 1)) for a in (grid, blur))
    )


def in_blocks(weight: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """Padded with rows of weight 0."""
    blocks = padded_size(-(-len(weight) // BLOCK_ROWS), 1)
    rows = np.arange(blocks * BLOCK_ROWS).reshape(blocks, -1)
    real = np.minimum(rows, len(weight) - 1)
    return [np.where(rows == real, weight[real], 0), *(column[real] for column in columns)]


def binned(y: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, values and error variances of bins; or of the subjects, if they are fewer."""
    if len(y) > BLOCK_ROWS:
        if np.ptp(variances) == 0:
            parts = [_linear_bins(y, variances[0])]
        else:
            levels = np.rint(np.log(variances + _FINEST_BIN**2) / _VARIANCE_STEP).astype(np.int16)
            order = np.argsort(levels, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(levels[order])) + 1)
            parts = [_linear_bins(y[group], variances[group].mean()) for group in groups]
        weight, centres, spreads = map(np.concatenate, zip(*parts, strict=True))
        if len(weight) < len(y):
            return weight, centres, spreads
    return np.ones(len(y)), y, variances


def _linear_bins(y: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each value is shared between the two nearest points of a lattice."""
    width = max(_FINEST_BIN, np.sqrt(variance) / _BINS_PER_SD)
    places = y / width
    below = np.floor(places)
    places -= below
    if np.ptp(below) < _DENSE_BINS:
        points, index = np.arange(below.min(), below.max() + 1), (below - below.min()).astype(int)
    else:
        points, index = np.unique(below, return_inverse=True)
    upper = np.bincount(index, places, len(points))
    points, where = np.unique([points, points + 1], return_inverse=True)
    weight = np.bincount(where.ravel(), np.r_[np.bincount(index) - upper, upper])
    # Sharing spreads the values a little, which stands in for that much of the error.
    left = max(variance - width**2 * (places @ (1 - places)) / len(y), LEAST_SD**2)
    return weight[weight > 0], width * points[weight > 0], np.full((weight > 0).sum(), left)


def _grid(subjects: Subjects) -> np.ndarray:
    """Even over the bulk of the subjects, with a few points more where the outliers are."""
    means, margin = subjects.means, 3 * np.sqrt(np.median(subjects.variances)) + 0.1
    lower, upper = fences(means)
    inside = (lower <= means) & (means <= upper)
    lower, upper = means[inside].min() - margin, means[inside].max() + margin
    far = (means[~inside, None] + margin * np.linspace(-1, 1, 9)).ravel()
    far = np.unique(far[(far < lower) | (far > upper)])
    far = far[np.linspace(0, len(far) - 1, min(len(far), _TAIL_POINTS)).round().astype(int)]
    return np.sort(np.r_[far, np.linspace(lower, upper, _GRID_POINTS - len(far))])


def _masses(subjects: Subjects, noise: Noise, grid: np.ndarray) -> np.ndarray:
    """Each likelihood is shared among the grid's points, so that a narrow one is not missed."""
    nodes, log_likelihood = noise.integrate(subjects, grid)
    mass = np.exp(log_likelihood - log_likelihood.max(1, keepdims=True)) * trapezoid_weights(nodes)
    mass /= mass.sum(1, keepdims=True)
    places = np.interp(nodes, grid, np.arange(len(grid)))
    # Far beyond the grid there is no density for a broad likelihood to meet.
    beyond = (nodes < grid[0]) | (nodes > grid[-1])
    mass[beyond & (np.where(beyond, 0, mass).sum(1, keepdims=True) > 0)] = 0
    below = np.minimum(places.astype(int), len(grid) - 2)
    index, size = below + len(grid) * np.arange(len(nodes))[:, None], len(nodes) * len(grid)
    upper = mass * (places - below)
    shared = np.bincount(index.ravel(), (mass - upper).ravel(), size)
    shared += np.bincount(index.ravel() + 1, upper.ravel(), size)
    return shared.reshape(len(nodes), -1).astype(np.float32)
