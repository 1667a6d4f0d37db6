"""Ranks of the truth among posterior draws, as in simulation-based calibration.

If the truth is drawn from the prior and the draws are from the posterior, each rank is uniform
(Talts and others 2018).
"""

from typing import NamedTuple

import numpy as np


class Replicate(NamedTuple):
    """One data set from the prior: each quantity's `rank`, and the fit's own verdict."""

    ranks: dict[str, float]
    converged: bool


def rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> float:
    """On (0, 1). Ties are broken at random, so that it is uniform for a count too."""
    draws = np.ravel(draws)
    below, tied = np.sum(draws < truth), np.sum(draws == truth)
    return float((below + rng.uniform() * (tied + 1)) / (len(draws) + 1))
