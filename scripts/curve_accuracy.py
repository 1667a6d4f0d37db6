"""Error and coverage of curve fits on six test signals, and false jumps in pure noise."""

import argparse
import time
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from signals import simulate

import jaxbayes as jb

CONFIG = tomllib.loads((Path(__file__).parents[1] / "configs/curve-accuracy.toml").read_text())


def quiet_fit(x: np.ndarray, y: np.ndarray, **options: Any) -> jb.CurveFit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.FitWarning)
        return jb.fit_curve(x, y, progress=False, **options)


def score_signal(name: str, seeds: Iterable[int], **options: Any) -> dict[str, float]:
    """Means over the seeds, each of which sets both the noise and the sampler."""
    rows = []
    for seed in seeds:
        x, truth, y = simulate(name, CONFIG["points"], CONFIG["signals"][name]["snr"], seed)
        start = time.perf_counter()
        fit = quiet_fit(x, y, seed=seed, **options)
        seconds = time.perf_counter() - start
        lower, upper = fit.interval(x)
        rows.append(
            {
                "mse": np.mean((fit.predict(x) - truth) ** 2),
                "coverage": np.mean((lower <= truth) & (truth <= upper)),
                "r_hat": fit.diagnostics()["r_hat"].max(),
                "sweeps": fit.summary()["sampler"]["sweeps"],
                "seconds": seconds,
            }
        )
    table = pd.DataFrame(rows)
    return {
        "mse": table["mse"].mean(),
        "mse_se": table["mse"].sem(),
        "coverage": table["coverage"].mean(),
        "median_r_hat": table["r_hat"].median(),
        "mean_sweeps": table["sweeps"].mean(),
        "median_seconds": table["seconds"].median(),
    }


def noise_series_with_jumps(seeds: Iterable[int], **options: Any) -> int:
    x = np.arange(CONFIG["points"])
    series = ((seed, np.random.default_rng(seed).normal(size=len(x))) for seed in seeds)
    return sum(len(quiet_fit(x, y, seed=seed, **options).jumps()) > 0 for seed, y in series)


def blocks_oracle_error(seeds: Iterable[int]) -> float:
    """The error of segment means when the true segments are given."""
    errors = []
    for seed in seeds:
        _, truth, y = simulate("blocks", CONFIG["points"], CONFIG["signals"]["blocks"]["snr"], seed)
        segment = np.cumsum(np.r_[0, np.abs(np.diff(truth)) > 1e-9])
        errors.append(np.mean((pd.Series(y).groupby(segment).transform("mean") - truth) ** 2))
    return float(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=CONFIG["seeds"])
    parser.add_argument("--dictionary", nargs="+", default="kernels")
    parser.add_argument("--prior", default="default")
    parser.add_argument("--method", default="rjmcmc")
    parser.add_argument("--combine", default="average")
    parser.add_argument("--start", default="flat")
    options = vars(parser.parse_args())
    first = options.pop("first_seed")
    seeds = range(first, first + options.pop("seeds"))
    scores = {name: score_signal(name, seeds, **options) for name in CONFIG["signals"]}
    print(pd.DataFrame(scores).T.to_string(float_format="{:.4f}".format))
    print(f"Blocks, given its true segments: {blocks_oracle_error(seeds):.4f}")
    print(f"Pure noise with a jump: {noise_series_with_jumps(seeds, **options)} of {len(seeds)}")


if __name__ == "__main__":
    main()
