"""Time of the variational fit over that of the default sampler, both after compilation."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from curve_accuracy import CONFIG, quiet_fit
from signals import simulate


def seconds(x: np.ndarray, y: np.ndarray, **options: Any) -> float:
    start = time.perf_counter()
    quiet_fit(x, y, **options)
    return time.perf_counter() - start


def compare(name: str, series: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """The two methods take turns, so that a busy machine slows both."""
    quiet_fit(*series[0], method="variational")
    quiet_fit(*series[0], warmup=4, draws=8, thin=1)
    times = np.array([(seconds(*xy, method="variational"), seconds(*xy)) for xy in series])
    ours, sampler = np.median(times, 0)
    worst = np.max(times[:, 0] / times[:, 1])
    print(
        f"{name}: {ours:.2f} s over {sampler:.2f} s is {ours / sampler:.2f}; at worst {worst:.2f}",
        flush=True,
    )


def main() -> None:
    for name, signal in CONFIG["signals"].items():
        series = [simulate(name, CONFIG["points"], signal["snr"], seed) for seed in range(5)]
        compare(name, [(x, y) for x, _, y in series])
    table = pd.read_csv(Path(os.environ["JAXBAYES_DATA"]) / "curves/well_log_full.csv")
    compare("well-log", [(table.iloc[:, 0], table.iloc[:, 1])])


if __name__ == "__main__":
    main()
