"""Lee's own model (LARMuK) against each of its kernels alone (LARK), and the kernels it chooses."""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.curves.accuracy import CONFIG, quiet_fit, study_series

KERNELS = ("haar", "laplace", "gaussian")
MODELS: dict[str, dict[str, Any]] = {
    "LARMuK": {"prior": "thesis", "dictionary": KERNELS},
    **{f"LARK {name}": {"prior": "thesis", "dictionary": name} for name in KERNELS},
    # Only this one learns the kernels' probabilities. The thesis fixes each at a third.
    "LARMuK, our prior": {"prior": "default", "dictionary": KERNELS},
}
# Lee (2018), 2.5.1: five chains of 200,000 moves, with every 100th of the second half kept.
LENGTH = {"chains": 5, "warmup": 1000, "draws": 1000, "thin": 1, "strategy": "deep"}


def score_fit(signal: str, model: str, seed: int, **length: Any) -> dict[str, float]:
    """A kernel's `share` is the posterior probability that a feature has it.

    Its `p` is the posterior mean of the model's parameter for that probability.
    """
    x, truth, y = study_series(signal, seed)
    fit = quiet_fit(x, y, seed=seed, **MODELS[model], **(LENGTH | length))
    diagnostics, features = fit.diagnostics(), fit.features()
    shares = features["kernel"].value_counts(normalize=True, sort=False)
    learned = fit.to_arviz().posterior["kernel_probabilities"].mean(("chain", "draw")).to_series()
    return {
        "mse": np.mean((fit.predict(x) - truth) ** 2),
        "n_features": diagnostics["mean"]["n_features"],
        "r_hat_under_1.05": float(diagnostics["r_hat"].max() < 1.05),
        **shares.rename("share {}".format),
        **learned.rename("p {}".format),
    }


def score_signal(signal: str, seeds: Iterable[int], **length: Any) -> pd.DataFrame:
    """A row for each model: means over the seeds, and on how many LARMuK has the smaller error."""
    fits = {(m, seed): score_fit(signal, m, seed, **length) for seed in seeds for m in MODELS}
    scores = pd.DataFrame(fits).T
    table, errors = scores.groupby(level=0, sort=False).mean(), scores["mse"].unstack(0)
    table.insert(1, "mse_se", errors.sem())
    table.insert(2, "LARMuK_wins", errors.gt(errors["LARMuK"], axis=0).sum())
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--signals", nargs="+", default=list(CONFIG["signals"]))
    options = parser.parse_args()
    for signal in options.signals:
        table = score_signal(signal, range(options.seeds))
        print(signal, table.to_string(float_format="{:.4f}".format, na_rep=""), "", sep="\n")


if __name__ == "__main__":
    main()
