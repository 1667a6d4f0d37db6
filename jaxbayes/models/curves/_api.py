"""`fit_curve`: checks the arguments, runs the sampler and reports its doubts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbayes._errors import InputError, check_choice, check_integer, warn
from jaxbayes.io._columns import read_numbers
from jaxbayes.models.curves._checks import find_doubts
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._inference import Settings, flat_posterior, sample_posterior
from jaxbayes.models.curves._kernels import Kernel, resolve_dictionary
from jaxbayes.models.curves._noise import NOISE_MODELS
from jaxbayes.models.curves._prior import PRIORS
from jaxbayes.models.curves._series import choose_scaling, read_series
from jaxbayes.models.curves._storage import Result


def fit_curve(
    x: Any,
    y: Any,
    method: str = "rjmcmc",
    dictionary: str | Kernel | Sequence[str | Kernel] = "kernels",
    noise: str = "gaussian",
    seed: int = 0,
    *,
    noise_sd: Any = None,
    prior: str = "default",
    chains: int = 4,
    warmup: int = 2000,
    draws: int = 500,
    thin: int | None = None,
    temperatures: Sequence[float] = (1.0,),
    max_features: int = 4096,
    progress: bool | None = None,
) -> CurveFit:
    """Fit a curve that may have jumps and peaks, as a sum of an unknown number of features.

    Args:
        x: Numbers, dates or durations, in any order. Ties and uneven spacing are fine.
        y: Numbers. Rows with a missing value are dropped, with a warning.
        method: "rjmcmc", reversible-jump MCMC.
        dictionary: "kernels" for all the built-in ones, or any of "haar", "laplace", "gaussian",
            "exponential", "step", "ricker" and your own `Kernel` objects.
        noise: "gaussian", "student" for data with outliers, or "ar1" for noise that wanders.
        seed: The same seed, data and installation give the same fit.
        noise_sd: The known scale of the noise, one number or one per row. None estimates it.
        prior: "default", or "thesis" for that of Lee (2018).
        chains: Independent chains.
        warmup: Sweeps discarded at the start of each chain. A sweep is 100 moves.
        draws: Draws kept from each chain.
        thin: Sweeps between draws. None tries 4, 8 and 16 in turn until the chains agree.
        temperatures: More than one, rising from 1, turns on parallel tempering.
        max_features: The arrays of features grow as needed, up to this size.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: An argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: Rows were dropped, or the fit is doubtful and `converged` is false.
    """
    check_choice("method", method, ["rjmcmc"])
    check_choice("noise", noise, NOISE_MODELS)
    check_choice("prior", prior, PRIORS)
    check_integer("seed", seed, 0, 2**32 - 1)
    check_integer("chains", chains, 1)
    check_integer("warmup", warmup, 0)
    check_integer("draws", draws, 8)
    check_integer("max_features", max_features, 1)
    if thin is not None:
        check_integer("thin", thin, 1)
    check_integer("warmup + draws x thin", int(warmup) + int(draws) * int(thin or 28), 0)
    settings = Settings(
        method=method,
        noise=noise,
        prior=prior,
        seed=int(seed),
        chains=int(chains),
        warmup=int(warmup),
        draws=int(draws),
        thin=None if thin is None else int(thin),
        temperatures=_read_temperatures(temperatures),
        max_features=int(max_features),
    )
    kernels = resolve_dictionary(dictionary)
    series = read_series(x, y, noise_sd)
    scaling = choose_scaling(series, noise)
    if scaling.y_scale == 0:
        posterior, record = flat_posterior(kernels, settings)
        doubts = []
    else:
        posterior, record = sample_posterior(series, scaling, kernels, settings, progress)
        doubts = list(find_doubts(series, scaling, posterior, noise, record))
    for doubt in doubts:
        warn(doubt)
    return CurveFit(Result(series, scaling, posterior, settings, record, doubts))


def _read_temperatures(temperatures: Sequence[float]) -> list[float]:
    ladder = read_numbers("temperatures", temperatures)
    if not (len(ladder) and ladder[0] == 1 and (np.diff(ladder) > 0).all()):
        raise InputError(
            f"temperatures must start at 1 and rise, such as (1, 1.3, 1.7); got {temperatures!r}."
        )
    return ladder.tolist()
