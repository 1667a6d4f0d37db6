"""The wide sampler beside the deep one, on the same series of the six test signals."""

import argparse

import pandas as pd
from benchmarks.curves.accuracy import CONFIG, score_signal

SHOWN = ["mse", "n_features", "coverage", "converged", "mean_sweeps", "median_seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=CONFIG["seeds"])
    parser.add_argument("--signals", nargs="+", default=list(CONFIG["signals"]))
    arguments = parser.parse_args()
    for name in arguments.signals:
        scores = {
            strategy: score_signal(name, range(arguments.seeds), strategy=strategy)
            for strategy in ("deep", "wide")
        }
        table = pd.DataFrame(scores).T[SHOWN].rename_axis(columns=name)
        print(table.to_string(float_format="{:.5g}".format), flush=True)


if __name__ == "__main__":
    main()
