"""Fits the Nile, well-log and machine-temperature series in the folder $JAXBAYES_DATA/curves."""

import argparse
import json
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.curves.accuracy import quiet_fit
from benchmarks.problems.signals import f1_score
from benchmarks.timing import peak_gigabytes, timed

import jaxbayes as jb

FILES = {
    "nile": "nile.csv",
    "well-log": "well_log.csv",
    "temperature": "machine_temperature.csv.gz",
}


def well_log_f1(fit: jb.CurveFit, folder: Path) -> float:
    """The annotators mark the first row of each new level."""
    annotators = json.loads((folder / "well_log_annotations.json").read_text())["annotators"]
    return f1_score(np.ceil(fit.jumps()["location"]).astype(int), list(annotators.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", choices=FILES)
    parser.add_argument("--noise", default="gaussian")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    folder = Path(os.environ["JAXBAYES_DATA"]) / "curves"
    table = pd.read_csv(folder / FILES[arguments.series])
    x, y = table.iloc[:, 0], table.iloc[:, 1]
    for seed in range(arguments.seeds):
        start = time.process_time()
        fit, seconds = timed(quiet_fit, x, y, noise=arguments.noise, seed=seed)
        cpu_seconds = time.process_time() - start
        print(fit)
        if arguments.series == "well-log":
            print(f"F1: {well_log_f1(fit, folder):.3f}")
        if arguments.plot:
            fit.plot().savefig(arguments.plot)
        print(
            f"Fitted in {seconds:.0f} s ({cpu_seconds:.0f} CPU s);",
            f"peak memory {peak_gigabytes():.2f} GB\n",
        )


if __name__ == "__main__":
    main()
