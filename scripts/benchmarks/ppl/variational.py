"""`anneal` and `structured_vi` with their defaults, against `sample` and against the truth.

A simulated problem has a data set for each seed. The first seed's times include compiling.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.problems import galaxies, pulses, regressions, sinusoids
from benchmarks.timing import timed

import jaxbayes as jb

Row = dict[str, float]


def against_sampler(
    engine: Callable[..., jb.ModelFit],
    answer: Callable[[jb.ModelFit], Any],
    model: Callable[..., None],
    simulate: Callable[[int], tuple],
    seed: int,
) -> Row:
    data = simulate(seed)[:2]
    fit, seconds = timed(engine, model, *data, seed=seed)
    sampled, sampler_seconds = timed(jb.sample, model, *data, seed=seed)
    return {
        "agrees": np.array_equal(answer(fit), answer(sampled)),
        "converged": fit.converged,
        "sampler converged": sampled.converged,
        "likeliest count": likeliest_count(fit),
        "sampler's": likeliest_count(sampled),
        "distance of counts": (fit.counts() - sampled.counts()).abs().sum() / 2,
        "seconds": seconds,
        "sampler seconds": sampler_seconds,
    }


def against_truth(model: Callable[..., None], seed: int) -> Row:
    x, y, coefficients = regressions.simulate(100, 0.3, seed)
    fit, seconds = timed(jb.structured_vi, model, x, y, seed=seed)
    mistakes = (selected(fit) != (coefficients != 0)).sum()
    return {"mistakes": mistakes, "converged": fit.converged, "seconds": seconds}


def likeliest_count(fit: jb.ModelFit) -> Any:
    return fit.counts().idxmax()


def selected(fit: jb.ModelFit) -> np.ndarray:
    return (fit.samples["beta"] != 0).mean((0, 1)) > 0.5


_counting = partial(against_sampler, jb.anneal, likeliest_count)
_selecting = partial(against_sampler, jb.structured_vi, selected)
PROBLEMS: dict[str, Callable[[int], Row]] = {
    "pulses": partial(_counting, pulses.model, pulses.simulate),
    "sinusoids": partial(_counting, sinusoids.model, partial(sinusoids.simulate, 1)),
    "galaxies": partial(_counting, galaxies.model, lambda seed: (galaxies.load(),)),
    "linear": partial(against_truth, regressions.model),
    "linear-plain": partial(against_truth, regressions.plain_model),
    "logistic": partial(_selecting, regressions.logistic_model, regressions.simulate_logistic),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jb.FitWarning)
    for name in given.problems:
        table = pd.DataFrame(map(PROBLEMS[name], range(given.seeds)), dtype=float)
        times = table.filter(like="seconds")
        print(f"{name}\n{table.round(2).to_string()}")
        print("Means:", table.drop(columns=times.columns).mean().round(2).to_dict())
        print("First:", times.iloc[0].round(1).to_dict())
        print("Means of the rest:", times[1:].mean().round(2).to_dict(), flush=True)


if __name__ == "__main__":
    main()
