"""What `stochastic` would gain or lose by stopping early, as the thesis's step sizes make it do."""

import argparse
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from benchmarks.problems import densities
from scipy import stats

import jaxbayes as jb
from jaxbayes.models.deconvolution.collapsed import _stochastic
from jaxbayes.models.deconvolution.conjugate._mixture import Members
from jaxbayes.models.deconvolution.data._subjects import Subjects

TRUTHS = {
    f"peak-{sd}": densities.Truth([0.5, 0.5], [stats.norm(0, 1), stats.norm(1.5, sd)])
    for sd in (0.05, 0.2, 0.4)
} | {"normal": densities.NORMAL, "gamma": densities.GAMMA, "three-modes": densities.THREE_MODES}


def broad_start(rng: np.random.Generator, subjects: Subjects, slots: int, _: int) -> list[Members]:
    """One start. Each component lies at a random subject, and is as wide as all the data."""
    count = np.full(slots, len(subjects) / slots)
    return [Members(count, rng.choice(subjects.means, slots), count * subjects.means.var())]


class ThesisSteps(_stochastic.Stochastic):
    """Step t has the size t^-0.7."""

    def engine(self, problem: Any) -> Any:
        def update(key: Any, position: Members, steps: Any) -> Any:
            delayed = _stochastic._STEP_DELAY * steps - 1
            return _stochastic.stochastic_update(problem, key, position, delayed)

        steps = _stochastic._STOCHASTIC_STEPS
        return _stochastic.ascent(update, tolerance=0, patience=1, least_steps=steps)


VARIANTS: dict[str, dict[str, Any]] = {
    "fit": {},
    "thesis-steps": {"Stochastic": ThesisSteps},
    "broad-start": {"starting_members": broad_start},
    "both": {"Stochastic": ThesisSteps, "starting_members": broad_start},
}


def score(truth: densities.Truth, seed: int) -> list[float]:
    """The error, the ELBO, and the number of components."""
    arguments = densities.single(truth, 1000, 0.5)(np.random.default_rng(seed)).arguments
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        fit = jb.deconvolve(**arguments, method="stochastic")
    error, result = densities.squared_error(truth, fit.pdf(truth.grid)), fit._result
    return [error, result.record["elbo"], result.density.weights.shape[-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", nargs="+", default=list(TRUTHS), choices=TRUTHS)
    parser.add_argument("--variants", nargs="+", default=["fit", "both"], choices=VARIANTS)
    parser.add_argument("--batch", type=int, default=_stochastic._BATCH)
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    for name in given.truths:
        for variant in given.variants:
            with mock.patch.multiple(_stochastic, _BATCH=given.batch, **VARIANTS[variant]):
                rows = list(map(partial(score, TRUTHS[name]), range(given.seeds)))
            error, elbo, size = np.transpose(rows)
            print(
                f"{name} {variant}: quartiles {np.quantile(error, [0.25, 0.5, 0.75]).round(2)},",
                f"median's s.e. {stats.mstats.mjci(error, 0.5)[0]:.2f},",
                f"ELBO {elbo.mean():.1f}, components {size.mean():.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
