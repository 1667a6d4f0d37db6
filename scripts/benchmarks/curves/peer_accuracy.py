"""Errors of other methods on the signals and seeds of accuracy.py.

Each peer gets whichever of its settings proves best on a signal's own data.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import Rbeast
import ruptures
from benchmarks.curves.accuracy import CONFIG, study_series
from benchmarks.peers.shrinkage import noise_sd, shrinkers
from benchmarks.problems.signals import errors_of_best

Smoother = Callable[[np.ndarray], np.ndarray]


def segment_means(penalty: float, y: np.ndarray) -> np.ndarray:
    """PELT, with the penalty in units of sigma² log n."""
    price = penalty * noise_sd(y) ** 2 * np.log(len(y))
    ends = ruptures.KernelCPD(min_size=1).fit_predict(y, pen=price)
    return np.concatenate([np.full(b - a, y[a:b].mean()) for a, b in pairwise([0, *ends])])


def beast(order: int, y: np.ndarray) -> np.ndarray:
    options = {"tcp_minmax": [0, 30], "torder_minmax": [0, order], "tseg_minlength": 2}
    return Rbeast.beast(y, season="none", mcmc_seed=1, quiet=True, **options).trend.Y


PEERS: dict[str, list[Smoother]] = {
    "ruptures": [partial(segment_means, penalty) for penalty in (0.25, 0.5, 1, 2, 4)],
    "Rbeast": [partial(beast, order) for order in (0, 1)],
    "cycle-spun shrinkage": shrinkers(shifts=16),
}


def best_error(smoothers: list[Smoother], name: str) -> str:
    series = [study_series(name, seed)[1:] for seed in range(CONFIG["seeds"])]
    best = pd.Series(errors_of_best(smoothers, series))
    return f"{best.mean():.4f} ({best.sem():.4f})"


if __name__ == "__main__":
    for name in CONFIG["signals"]:
        print(name, *(f"{peer} {best_error(each, name)}" for peer, each in PEERS.items()), sep="  ")
