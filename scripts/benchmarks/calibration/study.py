"""Simulation-based calibration of the four families and of three NumPyro models."""

import argparse
from collections.abc import Callable
from functools import partial

import pandas as pd
from benchmarks.calibration import (
    curves,
    deconvolution,
    density_regression,
    numpyro_models,
    selection,
)
from benchmarks.calibration.ranks import Replicate, uniformity

REPLICATES = 200
MODELS: dict[str, Callable[[int], Replicate]] = {
    "curves": curves.replicate,
    "selection": selection.replicate,
    "deconvolution": deconvolution.replicate,
    "density-regression": density_regression.replicate,
    "pulses": partial(numpyro_models.replicate, numpyro_models.pulses),
    "trend": partial(numpyro_models.replicate, numpyro_models.trend),
    "order": partial(numpyro_models.replicate, numpyro_models.order, by_smc=True),
}


def study(name: str, replicates: int = REPLICATES) -> pd.DataFrame:
    """A row for each quantity, over the seeds from 0. Fits that warn are counted like the rest.

    Fits that were refused have no ranks, and a column gives their number.
    """
    found = [each for each in map(MODELS[name], range(replicates)) if each.ranks]
    ranks, converged = pd.DataFrame([each.ranks for each in found]), [a.converged for a in found]
    table = ranks.apply(uniformity).T
    table["covered if converged"] = ranks[converged].apply(lambda a: a.between(0.05, 0.95).mean())
    return table.assign(converged=sum(converged) / replicates, refused=replicates - len(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    given = parser.parse_args()
    for name in given.models:
        print(f"\n{name}\n{study(name, given.replicates).to_string(float_format='%.3g')}")


if __name__ == "__main__":
    main()
