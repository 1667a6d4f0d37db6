"""Rank-normalised R-hat and effective sample size (Vehtari and others 2021)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro import diagnostics
from scipy.special import ndtri

MAX_R_HAT = 1.05
MIN_ESS = 100


def convergence_table(traces: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Mean, sd, r_hat and (bulk) ess of each trace, which has shape (chain, draw)."""
    rows = {}
    for name, trace in traces.items():
        trace = np.asarray(trace, np.float64)
        half = trace.shape[1] // 2
        halves = np.concatenate([trace[:, :half], trace[:, -half:]])
        # The folded trace shows chains that agree on the centre but not on the spread.
        r_hat = max(_r_hat(halves), _r_hat(np.abs(halves - np.median(halves))))
        rows[name] = trace.mean(), _sd(trace), r_hat, _ess(halves)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "r_hat", "ess"])


def convergence_warning(table: pd.DataFrame) -> str | None:
    """In words, why the draws cannot be trusted; None if they can."""
    r_hat, ess = table["r_hat"].fillna(np.inf), table["ess"].fillna(0)
    if r_hat.max() > MAX_R_HAT:
        return (
            f"The chains disagree: R-hat of {r_hat.idxmax()} is {r_hat.max():.3f}, "
            f"above {MAX_R_HAT}."
        )
    if ess.min() < MIN_ESS:
        return f"Too few effective draws: {ess.min():.0f} of {ess.idxmin()}, below {MIN_ESS}."
    return None


def _sd(trace: np.ndarray) -> float:
    """Scaled first, since squares of values in extreme units leave float64."""
    spread = np.ptp(trace)
    return float(spread * np.std(trace / spread)) if spread else 0.0


def _normal_scores(trace: np.ndarray) -> np.ndarray:
    """The ranks of all the draws, as normal quantiles."""
    ranks = pd.Series(trace.ravel()).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (trace.size + 1 / 4)).reshape(trace.shape)


def _r_hat(halves: np.ndarray) -> float:
    """Of the chains' halves. A constant trace has 1."""
    if np.ptp(halves) == 0:
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(diagnostics.gelman_rubin(_normal_scores(halves)))


def _ess(halves: np.ndarray) -> float:
    """Of the chains' halves, and at most their number of draws."""
    if np.ptp(halves) == 0:
        return float(halves.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = float(diagnostics.effective_sample_size(_normal_scores(halves)))
    return min(ess, halves.size) if ess > 0 else float(halves.size)
