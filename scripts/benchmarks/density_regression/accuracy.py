"""Held-out log density and coverage of `fit_density_regression`, beside its peers."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarks.problems.conditionals import CASES
from scipy import stats

import jaxbayes as jb

TABLES = {
    "faithful": ("density_regression/faithful.csv", "waiting"),
    "mcycle": ("curves/mcycle.csv", "accel"),
    "dde": ("density_regression/dde.csv", "gestational_age_days"),
    "engel": ("density_regression/engel.csv", "foodexp"),
    "concrete": ("density_regression/concrete.csv", "compressive_strength"),
}
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Peer(NamedTuple):
    """`law` gives a SciPy distribution for rows of x."""

    law: Callable[[np.ndarray], Any]

    def log_prob(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.law(x).logpdf(y)

    def interval(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.law(x).interval(0.9)


def linear_gaussian(x: np.ndarray, y: np.ndarray) -> Peer:
    design = np.c_[np.ones(len(x)), x]
    line = np.linalg.lstsq(design, y)[0]
    sd = np.std(y - design @ line, ddof=len(line))
    return Peer(lambda new: stats.norm(line[0] + new @ line[1:], sd))


def ngboost(x: np.ndarray, y: np.ndarray) -> Peer:
    """Its defaults, but stopped by a fifth of the rows."""
    from ngboost import NGBRegressor

    held = np.random.default_rng(0).permutation(len(y)) < len(y) // 5
    model = NGBRegressor(n_estimators=2000, verbose=False, random_state=0)
    model.fit(x[~held], y[~held], x[held], y[held], early_stopping_rounds=20)
    return Peer(lambda new: model.pred_dist(new, model.best_val_loss_itr + 1).dist)


def folds(folder: Path, name: str) -> list[Split]:
    """Those of scikit-learn's KFold(5, shuffle=True, random_state=0)."""
    file, response = TABLES[name]
    table = pd.read_csv(folder / file)
    y, x = table.pop(response).to_numpy(float), table.to_numpy(float)
    parts = np.array_split(np.random.RandomState(0).permutation(len(y)), 5)
    masks = [np.isin(np.arange(len(y)), part) for part in parts]
    return [(x[~held], y[~held], x[held], y[held]) for held in masks]


def held_out(method: Callable[..., Any], splits: list[Split]) -> np.ndarray:
    """The mean log density, the coverage of 90% intervals, and the s.e. of the first."""
    scores = []
    for x, y, x_new, y_new in splits:
        fit = method(x, y)
        lower, upper = fit.interval(x_new)
        scores.append([fit.log_prob(x_new, y_new), (lower <= y_new) & (y_new <= upper)])
    log_densities, covered = np.hstack(scores)
    return np.array([log_densities.mean(), covered.mean(), stats.sem(log_densities)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    ours = partial(jb.fit_density_regression, seed=given.seed)
    methods = {
        "jaxbayes": ours,
        "bouchard": partial(ours, bound="bouchard"),
        "ngboost": ngboost,
        "linear": linear_gaussian,
    }
    for name in CASES if given.simulated else TABLES:
        print(name, end=": ")
        if given.simulated:
            rngs = map(np.random.default_rng, range(5))
            pairs = [(CASES[name](rng, 500), CASES[name](rng, 2000)) for rng in rngs]
            splits = [(*fitted[:2], *new[:2]) for fitted, new in pairs]
            print(f"truth {np.mean([new.log_density for _, new in pairs]):.3f}", end=" ")
        else:
            splits = folds(Path(os.environ["JAXBAYES_DATA"]), name)
        print(*(f"{k} {held_out(f, splits).round(3)}" for k, f in methods.items()), flush=True)


if __name__ == "__main__":
    main()
