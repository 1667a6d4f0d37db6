"""Each subject's true value: its likelihood times the fitted density."""

import numpy as np

from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise, trapezoid_weights
from jaxbayes.models.deconvolution.data._subjects import Subjects

_SHARED_NODES, _TABLE_POINTS = 96, 1500


def denoise(
    subjects: Subjects, density: Mixtures | Tabulated, noise: Noise, shares: list[float]
) -> np.ndarray:
    """A row for each subject: its posterior mean, then its quantiles."""
    # Nodes that follow the density resolve it where the error is far wider than its peaks.
    shared = density.quantile((1 - np.cos(np.linspace(0.02, np.pi - 0.02, _SHARED_NODES))) / 2)
    table = _table(subjects, shared)
    log_densities = density.log_pdf(table)

    def of_block(block: Subjects) -> np.ndarray:
        nodes, log_likelihood = noise.integrate(block, shared)
        log_posterior = log_likelihood + np.interp(nodes, table, log_densities)
        heights = np.exp(log_posterior - log_posterior.max(1, keepdims=True))
        masses = heights * trapezoid_weights(nodes) + 1e-300 * heights
        quantiles = [_quantile(nodes, heights, share) for share in shares]
        return np.column_stack([np.average(nodes, 1, masses), *quantiles])

    rows = np.vstack([of_block(block) for block in subjects.blocks(2048)])
    exact = subjects.total(np.broadcast_to(subjects.sd == 0, subjects.y.shape)) > 0
    return np.where(exact[:, None], subjects.means[:, None], rows)


def _table(subjects: Subjects, shared: np.ndarray) -> np.ndarray:
    """Where to evaluate the density: finely in its bulk, and around the farthest subjects."""
    between = np.interp(
        np.linspace(0, len(shared) - 1, _TABLE_POINTS // 2), range(len(shared)), shared
    )
    ordered, reach = np.sort(subjects.y), 8 * np.sqrt(np.median(subjects.variances)) + 1
    first, last = np.arcsinh([ordered[0] - reach, ordered[-1] + reach])
    farthest = np.r_[ordered[:10], ordered[-10:]][:, None] + reach * np.linspace(-1, 1, 9)
    return np.unique(
        np.r_[between, np.sinh(np.linspace(first, last, _TABLE_POINTS // 2)), farthest.ravel()]
    )


def _quantile(nodes: np.ndarray, heights: np.ndarray, share: float) -> np.ndarray:
    """Of each row's density, which is known at its nodes up to a factor."""
    areas = np.diff(nodes) * (heights[:, 1:] + heights[:, :-1]) / 2
    running = areas.cumsum(1)
    target, rows = share * running[:, -1], np.arange(len(nodes))
    cell = (running[:, :-1] < target[:, None]).sum(1)
    beyond = (running[rows, cell] - target) / np.maximum(areas[rows, cell], 1e-300)
    return nodes[rows, cell + 1] - beyond * (nodes[rows, cell + 1] - nodes[rows, cell])
