"""Error of the wavelet fit beside ordinary and cycle-spun wavelet shrinkage."""

import argparse
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from benchmarks.curves.accuracy import quiet_fit
from benchmarks.peers.shrinkage import shrinkers
from benchmarks.problems.signals import errors_of_best, simulate
from scipy import stats

POINTS, SHIFTS = 1024, 64
SETTINGS = list(itertools.product(["doppler", "heavisine", "bumps", "blocks"], [3, 7]))


def best_shrinkage(series: Sequence[tuple[np.ndarray, np.ndarray]], shifts: int) -> float:
    return float(np.mean(errors_of_best(shrinkers(shifts), series)))


def score_setting(name: str, snr: float, seeds: Iterable[int], **options: Any) -> dict[str, float]:
    options = {"dictionary": "wavelets", **options}
    errors, series = [], []
    for seed in seeds:
        x, truth, y = simulate(name, POINTS, snr, seed)
        errors.append(np.mean((quiet_fit(x, y, seed=seed, **options).predict(x) - truth) ** 2))
        series.append((truth, y))
    return {
        "jaxbayes": float(np.mean(errors)),
        "s.e.": float(stats.sem(errors)),
        "ordinary": best_shrinkage(series, 1),
        "cycle-spun": best_shrinkage(series, SHIFTS),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", default="rjmcmc")
    parser.add_argument("--dictionary", nargs="+", default="wavelets")
    options = vars(parser.parse_args())
    seeds = range(options.pop("seeds"))
    for name, snr in SETTINGS:
        score = score_setting(name, snr, seeds, **options)
        print(name, f"SNR {snr}", *(f"{k} {v:.5f}" for k, v in score.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()
