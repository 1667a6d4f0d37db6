"""Each subject's true value: its likelihood times the fitted density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbayes.io._many_rows import distinct_rows
from jaxbayes.models.deconvolution._constrained import Constrained, Constraints, Density
from jaxbayes.models.deconvolution._noise import REACH, Noise, trapezoid_weights
from jaxbayes.models.deconvolution.data._subjects import Subjects

_SHARED_NODES, _TABLE_POINTS = 96, 1500
# Errors below and above these sds need other nodes. The second is in widths of the density's peak.
_TINY_SD, _BROAD_SD = 0.01, 1.5
_WIDE_GAP, _TAIL = 4, 1e-6
_CELL_ERROR, _MOST_HALVINGS = 2e-5, 40
# Few enough for their nodes to stay in the processor's cache.
_BLOCK_ROWS = 256


class _Spread(NamedTuple):
    """Each subject's posterior apart from any point mass, as heights up to a factor at its nodes.

    `masses` are the heights times the trapezoid weights. `log_evidence` is the log of the
    integral of its likelihood times the density.
    """

    nodes: np.ndarray
    heights: np.ndarray
    masses: np.ndarray
    log_evidence: np.ndarray


def denoise(subjects: Subjects, density: Density, noise: Noise, shares: list[float]) -> np.ndarray:
    """A row for each subject: its posterior mean, then its quantiles."""
    return describe_posteriors(subjects, density, noise, shares)[:, : 1 + len(shares)]


def describe_posteriors(
    subjects: Subjects, density: Density, noise: Noise, shares: list[float]
) -> np.ndarray:
    """The columns of `denoise`, then the sd and the false sign rate, which is 0 without a null."""
    constraints, null_share = Constraints(), 0.0
    if isinstance(density, Constrained):
        constraints, null_share, density = (
            density.constraints,
            density.null_share,
            density.continuous,
        )
    lower, null = constraints
    # Nodes that follow the density resolve it where the error is far wider than its peaks.
    shared = density.quantile((1 - np.cos(np.linspace(0.02, np.pi - 0.02, _SHARED_NODES))) / 2)
    sds = np.sqrt(subjects.variances) * noise.factor(subjects.means)
    peak_width = 1 / (np.sqrt(2 * np.pi) * density.pdf(shared).max())
    broad = ~subjects.exact & (sds > _BROAD_SD * peak_width)
    tiny = ~subjects.exact & ~broad & (sds < _TINY_SD)

    def posteriors(chosen: np.ndarray, nodes: np.ndarray, table: np.ndarray) -> np.ndarray:
        if lower > -np.inf:
            table = np.unique(np.maximum(table, lower))
        log_densities, parts = density.log_pdf(table), []
        some, places = _distinct(subjects.take(np.flatnonzero(chosen)))
        for block in some.blocks(_BLOCK_ROWS):
            spread = _spread(block, noise, nodes, lower, table, log_densities)
            log_odds = np.full(len(block), -np.inf)
            if null is not None:
                log_odds = special.logit(null_share) + noise.log_likelihood_at(block, null)
            at_null = special.expit(log_odds - spread.log_evidence)
            parts.append(_summarise(spread, null, at_null, shares))
        return np.vstack(parts)[places]

    rows, table = _as_exact(subjects, constraints, len(shares)), _table(subjects, shared)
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
        fine = _refined(density, shared, lower)
        rows[broad] = posteriors(broad, fine, np.union1d(table, fine))
    return rows


def out_of_reach(subjects: Subjects, density: Density, noise: Noise) -> np.ndarray:
    """A mask of the subjects whom no error could have carried so far from the density."""
    ends = density.quantile(np.array([_TAIL, 1 - _TAIL]))
    sds = np.sqrt(subjects.variances * subjects.counts) * noise.factor(subjects.means)
    beyond = np.abs(subjects.means - np.clip(subjects.means, *ends))
    return beyond > REACH * sds


def as_measured(
    subjects: Subjects, noise: Noise, constraints: Constraints, shares: list[float]
) -> np.ndarray:
    """Like `describe_posteriors`, from each subject's own values alone and with a normal error."""
    sds = np.sqrt(subjects.variances) * noise.factor(subjects.means)
    places = subjects.means[:, None] + sds[:, None] * special.ndtri([0.5, *shares])
    distances = np.inf if constraints.null is None else np.abs(subjects.means - constraints.null)
    # What lies below the bound is put at the bound, which may be the null.
    places = np.maximum(places, constraints.lower)
    false_signs = np.where(places[:, 0] == constraints.null, 1, special.ndtr(-distances / sds))
    return np.column_stack([places, sds, false_signs])


def _distinct(subjects: Subjects) -> tuple[Subjects, np.ndarray]:
    """Those that differ, and each one's place among them. Rounded measurements often repeat."""
    if subjects.replicated:
        return subjects, np.arange(len(subjects))
    distinct, places = distinct_rows([subjects.y, *[subjects.sd] * subjects.sd.ndim])
    return subjects.take(distinct), places


def _as_exact(subjects: Subjects, constraints: Constraints, quantiles: int) -> np.ndarray:
    """The rows of subjects that have no error."""
    x = np.maximum(subjects.means, constraints.lower)
    at_null = np.zeros(len(x), bool)
    if constraints.null is not None:
        # A mean of equal replicates may be rounded.
        at_null = np.isclose(x, constraints.null, rtol=1e-14, atol=0)
        x = np.where(at_null, constraints.null, x)
    return np.column_stack([*[x] * (1 + quantiles), np.zeros(len(x)), at_null])


def _spread(
    subjects: Subjects,
    noise: Noise,
    shared: np.ndarray,
    lower: float,
    table: np.ndarray,
    log_densities: np.ndarray,
) -> _Spread:
    """The density has these logs at the points of the `table`."""
    nodes, log_likelihood = noise.integrate(subjects, shared, lower)
    log_posterior = log_likelihood + np.interp(nodes, table, log_densities)
    top = log_posterior.max(1)
    heights = np.exp(log_posterior - top[:, None])
    masses = heights * trapezoid_weights(nodes)
    return _Spread(nodes, heights, masses, top + np.log(masses.sum(1) + 1e-300))


def _summarise(
    spread: _Spread, null: float | None, at_null: np.ndarray, shares: list[float]
) -> np.ndarray:
    """`at_null` is each subject's posterior probability of the point mass."""
    nodes, heights, masses, _ = spread
    # Nodes that all coincide have no mass, and their heights stand in for it.
    masses = np.where(masses.sum(1, keepdims=True) > 1e-280, masses, heights * 1e-280)
    total, quantile = masses.sum(1), _quantile_function(nodes, heights)
    mean = np.einsum("ij,ij->i", nodes, masses) / total
    # Nodes far out in the tails have no mass, and their squares could overflow.
    variance = (
        np.einsum("ij,ij->i", np.where(masses > 0, nodes - mean[:, None], 0) ** 2, masses) / total
    )
    if null is None:
        quantiles = list(map(quantile, shares))
        return np.column_stack([mean, *quantiles, np.sqrt(variance), at_null])
    rest = 1 - at_null
    areas = (heights * trapezoid_weights(np.minimum(nodes, null))).sum(1)
    below = rest * np.minimum(areas / total, 1)
    quantiles = []
    for share in shares:
        within = (share - at_null * (share > below)) / np.maximum(rest, 1e-300)
        found = quantile(np.clip(within, 0, 1))
        quantiles.append(np.where((below <= share) & (share <= below + at_null), null, found))
    variance = rest * (variance + at_null * (mean - null) ** 2)
    # The local false sign rate (Stephens 2017): the chance that the likelier sign is wrong.
    false_sign = np.minimum(at_null + np.minimum(below, rest - below), 1)
    return np.column_stack([null + rest * (mean - null), *quantiles, np.sqrt(variance), false_sign])


def _refined(density: Density, shared: np.ndarray, lower: float) -> np.ndarray:
    """Nodes far into the tails, halved until the trapezoid rule gives each cell its true mass."""
    # They reach past the largest error, ever more sparsely.
    steps = np.ptp(shared) * np.r_[np.geomspace(0.02, 30, 24), 10 ** np.geomspace(1.7, 104, 28)]
    nodes = np.unique(np.maximum(np.r_[shared[0] - steps, shared, shared[-1] + steps], lower))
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


def _quantile_function(nodes: np.ndarray, heights: np.ndarray) -> Callable[[Any], np.ndarray]:
    """Of each row's density, which is known at its nodes up to a factor."""
    areas = np.diff(nodes) * (heights[:, 1:] + heights[:, :-1]) / 2
    running, rows = areas.cumsum(1), np.arange(len(nodes))

    def quantile(share: float | np.ndarray) -> np.ndarray:
        target = share * running[:, -1]
        cell = (running >= target[:, None]).argmax(1)
        beyond = (running[rows, cell] - target) / np.maximum(areas[rows, cell], 1e-300)
        return nodes[rows, cell + 1] - beyond * (nodes[rows, cell + 1] - nodes[rows, cell])

    return quantile
