"""Each subject's true value: its likelihood times the fitted density."""

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import REACH, Noise, trapezoid_weights
from jaxbayes.models.deconvolution.data._subjects import Subjects

_SHARED_NODES, _TABLE_POINTS = 96, 1500
# Errors below and above these sds need other nodes. The second is in widths of the density's peak.
_TINY_SD, _BROAD_SD = 0.01, 1.5
_WIDE_GAP, _TAIL = 4, 1e-6
_CELL_ERROR, _MOST_HALVINGS = 2e-5, 40


def denoise(
    subjects: Subjects, density: Mixtures | Tabulated, noise: Noise, shares: list[float]
) -> np.ndarray:
    """A row for each subject: its posterior mean, then its quantiles."""
    # Nodes that follow the density resolve it where the error is far wider than its peaks.
    shared = density.quantile((1 - np.cos(np.linspace(0.02, np.pi - 0.02, _SHARED_NODES))) / 2)
    sds = np.sqrt(subjects.variances) * noise.factor(subjects.means)
    peak_width = 1 / (np.sqrt(2 * np.pi) * density.pdf(shared).max())
    broad = ~subjects.exact & (sds > _BROAD_SD * peak_width)
    tiny = ~subjects.exact & ~broad & (sds < _TINY_SD)

    def posteriors(chosen: np.ndarray, nodes: np.ndarray, table: np.ndarray) -> np.ndarray:
        log_densities = density.log_pdf(table)
        return np.vstack(
            [
                _summarise(*_log_posterior(block, noise, nodes, table, log_densities), shares)
                for block in subjects.take(np.flatnonzero(chosen)).blocks(2048)
            ]
        )

    rows, table = np.tile(subjects.means[:, None], 1 + len(shares)), _table(subjects, shared)
    if np.diff(shared).max() > _WIDE_GAP * peak_width:
        # Beside a gap between groups, the density falls far faster than across it.
        reach = np.median(sds) * np.arange(-4, 5, 2)
        around = subjects.at_most(400, np.random.default_rng(0)).means[:, None] + reach
        table = np.union1d(table, around)
    if (usual := ~(subjects.exact | broad | tiny)).any():
        rows[usual] = posteriors(usual, shared, table)
    if tiny.any():
        # The cell out to a distant node would outweigh so narrow a likelihood.
        rows[tiny] = posteriors(tiny, shared[:0], table)
    if broad.any():
        # Their own nodes are too far apart to follow the density's tails and gaps.
        fine = _refined(density, shared)
        rows[broad] = posteriors(broad, fine, np.union1d(table, fine))
    return rows


def out_of_reach(subjects: Subjects, density: Mixtures | Tabulated, noise: Noise) -> np.ndarray:
    """A mask of the subjects whom no error could have carried so far from the density."""
    ends = density.quantile(np.array([_TAIL, 1 - _TAIL]))
    sds = np.sqrt(subjects.variances * subjects.counts) * noise.factor(subjects.means)
    beyond = np.abs(subjects.means - np.clip(subjects.means, *ends))
    return beyond > REACH * sds


def as_measured(subjects: Subjects, noise: Noise, shares: list[float]) -> np.ndarray:
    """Like `denoise`, from each subject's own values alone and with a normal error."""
    sds = np.sqrt(subjects.variances) * noise.factor(subjects.means)
    return subjects.means[:, None] + sds[:, None] * special.ndtri([0.5, *shares])


def _log_posterior(
    subjects: Subjects, noise: Noise, shared: np.ndarray, table: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's nodes, and its log-posterior there. The density has these log `heights`."""
    nodes, log_likelihood = noise.integrate(subjects, shared)
    return nodes, log_likelihood + np.interp(nodes, table, heights)


def _summarise(nodes: np.ndarray, log_posterior: np.ndarray, shares: list[float]) -> np.ndarray:
    heights = np.exp(log_posterior - log_posterior.max(1, keepdims=True))
    masses = heights * trapezoid_weights(nodes) + 1e-300 * heights
    quantiles = [_quantile(nodes, heights, share) for share in shares]
    return np.column_stack([np.average(nodes, 1, masses), *quantiles])


def _refined(density: Mixtures | Tabulated, shared: np.ndarray) -> np.ndarray:
    """Nodes far into the tails, halved until the trapezoid rule gives each cell its true mass."""
    # They reach past the largest error, ever more sparsely.
    steps = np.ptp(shared) * np.r_[np.geomspace(0.02, 30, 24), 10 ** np.geomspace(1.7, 104, 28)]
    nodes = np.unique(np.r_[shared[0] - steps, shared, shared[-1] + steps])
    heights, masses = density.pdf(nodes), density.cdf(nodes)
    for _ in range(_MOST_HALVINGS):
        errors = np.diff(nodes) * (heights[1:] + heights[:-1]) / 2 - np.diff(masses)
        if not len(cells := np.flatnonzero(np.abs(errors) > _CELL_ERROR)):
            break
        middles = (nodes[cells] + nodes[cells + 1]) / 2
        nodes = np.insert(nodes, cells + 1, middles)
        heights = np.insert(heights, cells + 1, density.pdf(middles))
        masses = np.insert(masses, cells + 1, density.cdf(middles))
    return nodes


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
