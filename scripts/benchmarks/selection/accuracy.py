"""False negatives and false positives on the four settings of the SVI-S paper, beside peers."""

import argparse
import warnings
from collections.abc import Iterable

import numpy as np
from benchmarks.problems.regressions import SETTINGS, simulate
from benchmarks.timing import timed
from scipy import stats

import jaxbayes as jb


def choose(method: str, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Which columns a method takes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == "abess":
            from abess import LinearRegression

            return LinearRegression(support_size=range(21)).fit(x, y).coef_ != 0
        if method == "lasso":
            from sklearn.linear_model import LassoCV

            return LassoCV().fit(x, y).coef_ != 0
        fit = jb.select_variables(x, y, method, seed, progress=False)
    return fit.inclusion_probabilities.to_numpy() >= 0.5


def score(method: str, setting: tuple[int, float], seeds: Iterable[int]) -> dict[str, float]:
    rows = []
    for seed in seeds:
        x, y, coefficients = simulate(*setting, seed)
        (chosen, seconds), true = timed(choose, method, x, y, seed), coefficients != 0
        rows.append(((true & ~chosen).sum(), (chosen & ~true).sum(), seconds))
    missed, false, times = np.transpose(rows)
    return {
        "missed": missed.mean(),
        "false": false.mean(),
        "se": stats.sem(missed + false),
        "seconds": np.median(times),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--methods", nargs="+", default=["collapsed", "svi-smc", "abess", "lasso"])
    arguments = parser.parse_args()
    print("method", *(f"p {p}, correlation {phi}" for p, phi in SETTINGS), sep=" | ")
    for method in arguments.methods:
        scores = [score(method, setting, range(arguments.seeds)) for setting in SETTINGS]
        cells = [
            "{missed:.2f} / {false:.2f} ({se:.2f}) in {seconds:.3f} s".format(**s) for s in scores
        ]
        print(method, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
