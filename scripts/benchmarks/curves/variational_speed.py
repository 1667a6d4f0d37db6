"""Time of the variational fit over that of the default sampler, both after compilation."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.curves.accuracy import CONFIG, quiet_fit, study_series
from benchmarks.timing import seconds

METHODS = "variational", "rjmcmc"


def compare(name: str, series: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """The two methods take turns, so that a busy machine slows both."""
    quiet_fit(*series[0], method="variational")
    quiet_fit(*series[0], warmup=4, draws=8, thin=1)
    times = np.array([[seconds(quiet_fit, *xy, method=m) for m in METHODS] for xy in series])
    ours, sampler = np.median(times, 0)
    worst = np.max(times[:, 0] / times[:, 1])
    print(
        f"{name}: {ours:.2f} s over {sampler:.2f} s is {ours / sampler:.2f}; at worst {worst:.2f}",
        flush=True,
    )


def main() -> None:
    for name in CONFIG["signals"]:
        series = [study_series(name, seed) for seed in range(5)]
        compare(name, [(x, y) for x, _, y in series])
    table = pd.read_csv(Path(os.environ["JAXBAYES_DATA"]) / "curves/well_log_full.csv")
    compare("well-log", [(table.iloc[:, 0], table.iloc[:, 1])])


if __name__ == "__main__":
    main()
