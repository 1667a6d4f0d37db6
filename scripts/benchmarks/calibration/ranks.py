"""Ranks of the truth among posterior draws, as in simulation-based calibration.

If the truth is drawn from the prior and the draws are from the posterior, each rank is uniform
(Talts and others 2018).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class Replicate(NamedTuple):
    """One data set from the prior: each quantity's `rank`, and the fit's own verdict.

    A fit that was refused has no ranks.
    """

    ranks: dict[str, float]
    converged: bool


def rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> float:
    """On (0, 1). Ties are broken at random, so that it is uniform for a count too."""
    draws = np.ravel(draws)
    below, tied = np.sum(draws < truth), np.sum(draws == truth)
    return float((below + rng.uniform() * (tied + 1)) / (len(draws) + 1))


def uniformity(ranks: pd.Series) -> pd.Series:
    """The share that 90% intervals cover, and a p-value for uniform ranks.

    Kolmogorov's test sees a shift. Applied to the distance from the middle, it sees intervals that
    are too narrow or too wide. The p-value is twice the lesser of the two.
    """
    tests = (stats.kstest(each, "uniform").pvalue for each in (ranks, np.abs(2 * ranks - 1)))
    return pd.Series({"covered": ranks.between(0.05, 0.95).mean(), "p": min(1, 2 * min(tests))})
