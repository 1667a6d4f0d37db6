"""Effective draws for each second of CPU time, beside the thesis's moves in numba, on its model.

Four chains are pooled, so that one that is stuck does not pass for one that mixes. Warm-up counts,
and compilation does not.
"""

import time

import numpy as np
import pandas as pd
from benchmarks.curves.accuracy import CONFIG, quiet_fit, study_series
from benchmarks.peers.thesis_sampler import KERNELS, sample

from jaxbayes.models.curves._prior import make_prior
from jaxbayes.runtime._diagnostics import convergence_table

CHAINS, DRAWS, THIN = 4, 1000, 16


def ours(x: np.ndarray, y: np.ndarray, thin: int) -> pd.DataFrame:
    lengths = {"chains": CHAINS, "warmup": DRAWS * thin // 4, "draws": DRAWS, "thin": thin}
    fit = quiet_fit(x, y, dictionary=KERNELS, prior="thesis", **lengths)
    return fit.diagnostics().loc[["n_features", "sigma"]]


def thesis(x: np.ndarray, y: np.ndarray, thin: int) -> pd.DataFrame:
    prior, kept = make_prior("thesis", x, y, "gaussian", known_noise=False), DRAWS * thin
    traces = np.array([sample(x, y, prior, kept * 5 // 4, seed) for seed in range(CHAINS)])
    counts, sigmas = np.moveaxis(traces[:, -kept::thin], 2, 0)
    return convergence_table({"n_features": counts, "sigma": sigmas})


def main() -> None:
    for name in CONFIG["signals"]:
        x, _, y = study_series(name, 0)
        x, y, rates = (x - x[0]) / np.ptp(x), (y - y.mean()) / y.std(), []
        for run in ours, thesis:
            run(x, y, 1)
            start = time.process_time()
            table = run(x, y, THIN)
            rates.append(table["ess"].min() / (time.process_time() - start))
            means = ", ".join(f"{mean:.3g}" for mean in table["mean"])
            print(
                f"{name}, {run.__name__}: {rates[-1]:.3g} a second; R-hat "
                f"{table['r_hat'].max():.2f}; means of J and sigma {means}"
            )
        print(f"{name}: ours gives {rates[0] / rates[1]:.1f} times as many")


if __name__ == "__main__":
    main()
