"""Error and coverage of curve fits on six test signals, and false jumps in pure noise."""

import argparse
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.problems.signals import simulate
from benchmarks.timing import timed

import jaxbayes as jb

CONFIG = tomllib.loads((Path(__file__).parents[3] / "configs/curve-accuracy.toml").read_text())


def quiet_fit(x: np.ndarray, y: np.ndarray, **options: Any) -> jb.CurveFit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.FitWarning)
        return jb.fit_curve(x, y, progress=False, **options)


def study_series(
    name: str, seed: int, snr: float | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return simulate(name, CONFIG["points"], snr or CONFIG["signals"][name]["snr"], seed)


def score_signal(
    name: str, seeds: Iterable[int], snr: float | None = None, **options: Any
) -> dict[str, float]:
    """Means over the seeds, each of which sets both the noise and the sampler."""
    rows = []
    for seed in seeds:
        x, truth, y = study_series(name, seed, snr)
        fit, seconds = timed(quiet_fit, x, y, seed=seed, **options)
        (lower, upper), diagnostics = fit.interval(x), fit.diagnostics()
        rows.append(
            {
                "mse": np.mean((fit.predict(x) - truth) ** 2),
                "coverage": np.mean((lower <= truth) & (truth <= upper)),
                "sigma": diagnostics["mean"]["sigma"],
                "n_features": diagnostics["mean"]["n_features"],
                "converged": fit.converged,
                "r_hat": diagnostics["r_hat"].max(),
                "sweeps": fit.summary()["sampler"]["sweeps"],
                "seconds": seconds,
            }
        )
    table = pd.DataFrame(rows)
    r_hats = table["r_hat"].dropna()
    return {
        "mse": table["mse"].mean(),
        "mse_se": table["mse"].sem(),
        "coverage": table["coverage"].mean(),
        "sigma": table["sigma"].mean(),
        "n_features": table["n_features"].mean(),
        "converged": table["converged"].mean(),
        "median_r_hat": r_hats.median(),
        "share_under_1.05": (r_hats < 1.05).mean(),
        "mean_sweeps": table["sweeps"].mean(),
        "median_seconds": table["seconds"].median(),
    }


def noise_series_with_jumps(seeds: Iterable[int], **options: Any) -> int:
    x = np.arange(CONFIG["points"])
    series = ((seed, np.random.default_rng(seed).normal(size=len(x))) for seed in seeds)
    return sum(len(quiet_fit(x, y, seed=seed, **options).jumps()) > 0 for seed, y in series)


def blocks_oracle_error(seeds: Iterable[int], snr: float | None = None) -> float:
    """The error of segment means when the true segments are given."""
    errors = []
    for seed in seeds:
        _, truth, y = study_series("blocks", seed, snr)
        segment = np.cumsum(np.r_[0, np.abs(np.diff(truth)) > 1e-9])
        errors.append(np.mean((pd.Series(y).groupby(segment).transform("mean") - truth) ** 2))
    return float(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=CONFIG["seeds"])
    parser.add_argument("--signals", nargs="+", default=list(CONFIG["signals"]))
    parser.add_argument("--snr", type=float, help="default: that of each signal in the config")
    parser.add_argument("--dictionary", nargs="+", default="kernels")
    parser.add_argument("--prior", default="default")
    parser.add_argument("--method", default="rjmcmc")
    parser.add_argument("--combine", default="average")
    parser.add_argument("--start", default="flat")
    options = vars(parser.parse_args())
    first, names, snr = map(options.pop, ("first_seed", "signals", "snr"))
    seeds = range(first, first + options.pop("seeds"))
    scores = {name: score_signal(name, seeds, snr, **options) for name in names}
    print(pd.DataFrame(scores).T.to_string(float_format="{:.4f}".format))
    print(f"Blocks, given its true segments: {blocks_oracle_error(seeds, snr):.4f}")
    print(f"Pure noise with a jump: {noise_series_with_jumps(seeds, **options)} of {len(seeds)}")


if __name__ == "__main__":
    main()
