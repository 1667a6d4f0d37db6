"""Whether the fitted density, with the error added, is that of the subjects' means."""

import numpy as np

from jaxbayes.models.deconvolution.checks._simulate import Comparison

# A normal that is 1.3 times too wide puts this share of the right mass in a group's middle 80%.
_LEAST_MASS = 0.85
# Kuiper's statistic: the first is its 1% point times the root of n, the second a gap that matters.
_KUIPER_BY_CHANCE, _LEAST_MISFIT = 2.0, 0.15


def misfit(data: Comparison) -> float:
    """The largest error in the share of subjects in a range. 0 if it is small or may be chance."""
    levels, counts = np.unique(data.observed.means, return_counts=True)
    # Half of each tie, since the simulated values are not rounded.
    observed = (counts.cumsum() - counts / 2) / counts.sum()
    gap = float(np.ptp(np.r_[0, observed - _simulated_shares(data, levels)]))
    return gap if gap > max(_LEAST_MISFIT, _KUIPER_BY_CHANCE / counts.sum() ** 0.5) else 0.0


def is_blurred(data: Comparison, group: np.ndarray, rounding: float) -> bool:
    """Whether the fit spreads this group clearly more widely than its measurements lie."""
    ends = np.quantile(group, [0.1, 0.9]) + rounding * np.array([-0.5, 0.5])
    seen, expected = 0.8 * len(group), len(data.observed) * np.ptp(_simulated_shares(data, ends))
    return bool(expected < min(_LEAST_MASS * seen, seen - 3 * np.sqrt(0.2 * seen)))


def _simulated_shares(data: Comparison, points: np.ndarray) -> np.ndarray:
    means = np.sort(np.concatenate([copy.means for copy in data.simulated]))
    return np.searchsorted(means, points) / len(means)
