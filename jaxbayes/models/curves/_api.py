"""`fit_curve`: checks the arguments, runs the chosen method and reports its warnings."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxbayes._errors import InputError, check_choice, check_integer, check_seed, warn, warn_of_idle
from jaxbayes._limits import check_count, check_length
from jaxbayes.io._archive import PathLike
from jaxbayes.io._columns import read_numbers
from jaxbayes.io._memory import check_memory
from jaxbayes.models.curves._data import Series, read_series
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._inference import infer
from jaxbayes.models.curves._memory import least_bytes, least_wide_bytes
from jaxbayes.models.curves._parts import Parts, check_method, with_model
from jaxbayes.models.curves._precision import arithmetic
from jaxbayes.models.curves._predictors import check_distinct, with_covariates, with_season
from jaxbayes.models.curves._prior import COEFFICIENT_PRIORS, PRIORS, check_expected_features
from jaxbayes.models.curves._settings import IMPLIED, THINNING_ROUNDS, Settings
from jaxbayes.models.curves._strategy import STRATEGIES
from jaxbayes.models.curves.dictionary._kernels import Kernel, Kernels
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.validation._fill_codes import screen, screen_counts
from jaxbayes.runtime._device_memory import check_device_memory
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._plans import run_plan


def fit_curve(
    x: Any,
    y: Any,
    method: str = "rjmcmc",
    dictionary: str | Kernel | Sequence[str | Kernel] = "kernels",
    noise: str = "auto",
    seed: int = 0,
    *,
    season: Any = None,
    covariates: Any = None,
    likelihood: str = "normal",
    trials: Any = None,
    noise_sd: Any = None,
    prior: str = "default",
    coefficient_prior: str = "gaussian",
    expected_features: float | None = None,
    strategy: str = "auto",
    chains: int = 4,
    warmup: int = 2000,
    draws: int = 500,
    thin: int | None = None,
    temperatures: Sequence[float] = (1.0,),
    start: str = "flat",
    restarts: int = 8,
    combine: str = "average",
    max_features: int = 4096,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> CurveFit:
    """Fit a curve that may have jumps and peaks, as a sum of an unknown number of features.

    Args:
        x: Numbers, dates or durations, in any order. Ties and uneven spacing are fine.
        y: Numbers. Rows with a missing value or a fill code are dropped, with a warning.
        method: "rjmcmc" for reversible-jump MCMC, or "variational" for annealed variational
            inference, which is quicker but gives bands that are too narrow.
        dictionary: "kernels", "wavelets", or a list of any of these two, of "haar", "laplace",
            "gaussian", "exponential", "step" and "ricker", of "slope" for a change of slope, of
            wavelets such as "sym4", and of `Wavelet` and `Kernel` objects.
        noise: "gaussian", "student" for data with outliers, "ar1" for noise that wanders,
            "varying" for noise whose size changes along x, or several, as in "student+ar1".
            "auto" is "gaussian", or "ar1+varying" with a season and no `noise_sd`.
        seed: The same seed, data and installation give the same fit.
        season: A period or a list of them, in the units of x, or "auto" to look for one. For dates
            it is a duration, a word such as "year", or a number of sampling steps.
        covariates: A column or a table, each of whose columns has a linear effect.
        likelihood: "normal"; "poisson" or "negative-binomial" for counts, with the curve's parts
            adding up to the log of the mean; or "binomial", where they add up to the log odds.
        trials: Of a binomial, one number or one per row. None is 1, for a y of zeros and ones.
        noise_sd: The known scale of the noise, one number or one per row. None estimates it.
        prior: "default", or "thesis" for that of Lee (2018).
        coefficient_prior: "gaussian", or "cauchy" for features of very unequal heights.
        expected_features: The prior mean of the number of features. None is 10. The prior is
            geometric, so a mean below 1 asks for more evidence, and a large one changes little.
        strategy: "deep" runs a few long chains, which suits a CPU. "wide" splits each into many
            short ones, which suits a GPU. The posterior is the same. "auto" goes by device and
            size, and samples a long series in tiles.
        chains: Independent chains.
        warmup: Sweeps discarded at the start of each chain. A sweep is 100 plain moves, 200 on
            each of some tiles, or one informed move of the wide strategy.
        draws: Draws kept from each chain. A variational fit also has `chains` x `draws` in all.
        thin: Sweeps between draws; None tries 4, 8 and 16 in turn until the chains agree, and
            32 too under Student-t or varying noise. In a variational fit, sweeps at each
            temperature; None takes more for more features.
        temperatures: More than one, rising from 1, turns on parallel tempering.
        start: Chains start from a "flat" curve, or from the best "variational" restarts.
        restarts: Independent runs of the variational method.
        combine: A variational fit is the "average" of its restarts, or the "best" alone.
        max_features: The arrays of features grow as needed, up to this size.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
            Raise `draws` to extend it.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: An argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: Rows were dropped, or the fit is doubtful and `converged` is false.
    """
    settings = checked(
        Settings(
            method=method,
            noise=noise,
            prior=prior,
            seed=seed,
            chains=chains,
            warmup=warmup,
            draws=draws,
            thin=thin,
            temperatures=temperatures,
            max_features=max_features,
            coefficient_prior=coefficient_prior,
            start=start,
            restarts=restarts,
            combine=combine,
            strategy=strategy,
            expected_features=expected_features,
            likelihood=likelihood,
        ),
        Parts(season, covariates, trials, noise_sd),
    )
    kernels = resolve_dictionary(dictionary)
    series, screened = read_and_screen(settings, season, x, y, noise_sd, covariates, trials)
    with (
        fitting_curves("fit_curve", [series], kernels, settings, checkpoint),
        arithmetic(settings.likelihood_model.needs_float64(screened)),
    ):
        result = run_plan(infer(screened, kernels, settings, progress))
    for warning in result.warnings:
        warn(warning)
    return CurveFit(result)


def read_and_screen(
    settings: Settings, season: Any, x: Any, y: Any, noise_sd: Any, covariates: Any, trials: Any
) -> tuple[Series, Series]:
    """The series as it was given, and as it will be fitted. Both have the season's periods."""
    likelihood = settings.likelihood_model
    series = with_covariates(read_series(x, y, noise_sd, trials), covariates, y)
    likelihood.check(series)
    screened = with_season(screen_counts(series) if likelihood.link else screen(series), season)
    check_distinct(screened)
    return replace(series, periods=screened.periods), screened


def checked(given: Settings, parts: Parts) -> Settings:
    """The same options in plain Python types, if they can be used."""
    check_choice("method", given.method, ["rjmcmc", "variational"])
    given = with_model(given, parts)
    check_choice("prior", given.prior, PRIORS)
    check_choice("coefficient_prior", given.coefficient_prior, COEFFICIENT_PRIORS)
    check_choice("start", given.start, ["flat", "variational"])
    check_choice("combine", given.combine, ["average", "best"])
    check_choice("strategy", given.strategy, STRATEGIES)
    check_seed(given.seed)
    least = {"restarts": 1, "chains": 1, "warmup": 0, "draws": 8, "max_features": 1}
    least |= {} if given.thin is None else {"thin": 1}
    for name, minimum in least.items():
        check_count(name, getattr(given, name), minimum)
    counts: dict[str, Any] = {name: int(getattr(given, name)) for name in [*least, "seed"]}
    settings = replace(given, temperatures=_read_temperatures(given.temperatures), **counts)
    if given.expected_features is not None:
        check_expected_features(given.expected_features)
        settings = replace(settings, expected_features=float(given.expected_features))
    check_length(settings.warmup, settings.draws, settings.thin or 1)
    sweeps = settings.warmup + settings.draws * (settings.thin or sum(THINNING_ROUNDS))
    check_integer("warmup + draws x thin", sweeps, 0)
    if (settings.method, settings.strategy) == ("rjmcmc", "wide") and settings.temperatures != [1]:
        raise InputError("Parallel tempering needs strategy='deep'. Leave out one of the two.")
    check_method(settings, parts)
    _warn_of_idle_options(settings)
    return settings


def fitting_curves(
    function: str,
    series: Sequence[Series | None],
    kernels: Kernels,
    settings: Settings,
    checkpoint: PathLike | None,
) -> AbstractContextManager[None]:
    """Refuse a fit that cannot fit in memory, and give the context in which to run one."""
    rows = max((len(each.x) for each in series if each), default=0)
    advice = "Lower `draws`, `chains` or `restarts`."
    check_memory(least_bytes(rows, settings), f"A curve of {rows} rows", advice)
    if (settings.method, settings.strategy) == ("rjmcmc", "wide"):
        check_device_memory(
            least_wide_bytes(rows), f"A curve of {rows} rows", "Use strategy='deep'."
        )
    data = (a for each in series for a in (_arrays_of(each) if each else [None]))
    options = asdict(settings) | {
        "dictionary": [kernel.name for kernel in kernels],
        "season": sorted({period for each in series if each for period in each.periods}),
    }
    implied: dict[str, Any] = IMPLIED | {"season": []}
    return fitting(function, data, options, checkpoint, extends="draws", implied=implied)


def _arrays_of(series: Series) -> list[np.ndarray | None]:
    """Those that a checkpoint knows it by. Earlier checkpoints have only the first three."""
    later = (a for a in (series.trials, series.covariates) if a is not None)
    return [series.x, series.y, series.noise_sd, *later]


def _warn_of_idle_options(settings: Settings) -> None:
    if settings.method == "variational":
        idle = ["warmup", "temperatures", "start", "strategy"]
    else:
        idle = ["combine"] if settings.start == "variational" else ["combine", "restarts"]
    warn_of_idle(fit_curve, settings, idle)


def _read_temperatures(temperatures: Sequence[float]) -> list[float]:
    ladder = read_numbers("temperatures", temperatures)
    if not (len(ladder) and ladder[0] == 1 and (np.diff(ladder) > 0).all()):
        raise InputError(
            f"temperatures must start at 1 and rise, such as (1, 1.3, 1.7); got {temperatures!r}."
        )
    return ladder.tolist()
