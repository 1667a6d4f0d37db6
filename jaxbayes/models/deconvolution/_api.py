"""`deconvolve`: checks the arguments, runs the chosen method and reports its warnings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbayes._errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_seed,
    warn,
    warn_of_idle,
)
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike
from jaxbayes.io._columns import row_name
from jaxbayes.io._memory import check_memory
from jaxbayes.models.deconvolution._binning import has_closed_form
from jaxbayes.models.deconvolution._fit import DeconvolutionFit
from jaxbayes.models.deconvolution._inference import METHODS, OPTIONS, check_design, infer
from jaxbayes.models.deconvolution._result import Result
from jaxbayes.models.deconvolution._settings import (
    IMPLIED,
    Settings,
    check_concentration,
    check_null,
)
from jaxbayes.models.deconvolution.data._extremes import find_extremes
from jaxbayes.models.deconvolution.data._input import Measurements, read_measurements
from jaxbayes.models.deconvolution.data._standardise import standardise
from jaxbayes.runtime._device_memory import check_device_memory
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._plans import Plan, run_plan

# In sds of the true values. The squares of distances to the null must stay finite.
_FARTHEST_NULL = 1e30


def deconvolve(
    y: Any,
    subject: Any = None,
    error_sd: Any = None,
    error: str = "gaussian",
    method: str = "quadrature",
    seed: int = 0,
    *,
    support: str = "real",
    null: float | None = None,
    error_variance: str = "auto",
    max_components: int = 10,
    concentration: float | None = None,
    anneal: bool = False,
    restarts: int = 4,
    chains: int = 4,
    sweeps: int = 4000,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> DeconvolutionFit:
    """Estimate the distribution of true values from measurements of them with error.

    Args:
        y: One column of values, or a table with a row for each subject and a column for each
            replicate. Missing values are left out.
        subject: For one column, whose measurement each row is. None gives each row its own.
        error_sd: The error's standard deviation: one number, or one for each row or cell. None
            estimates it from the replicates.
        error: "gaussian", "laplace", or "unknown" to learn its shape from the replicates.
        method: "quadrature" takes every design. "mean-field", "collapsed", "stochastic", "gibbs"
            and "kernel" are those of Chang (2018).
        seed: The same seed, data and installation give the same fit.
        support: "positive" allows no true value below 0. Measurements may still be negative.
        null: A value, such as 0, that an unknown share of the true values have exactly.
        error_variance: "auto" lets the default method's error rise or fall with the true value, if
            the replicates show that. "constant" does not. "spline" always lets it depend on the
            true value, and needs method="gibbs".
        max_components: The most normal components that the density may have.
        concentration: Of the Dirichlet prior of the weights, on each component. A larger one
            favours more components. None is 0.1 in "quadrature", and else 0.1 / `max_components`.
        anneal: Use deterministic annealing in "mean-field" and "collapsed".
        restarts: Of "mean-field", "collapsed" and "stochastic".
        chains, sweeps: Of "gibbs". Half as many sweeps again come first, as a warm-up.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
            Raise `sweeps` to extend it.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: An argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: Rows were set aside, or the fit is doubtful and `converged` is false.
    """
    settings = checked(
        Settings(
            error,
            method,
            seed,
            error_variance,
            max_components,
            anneal,
            restarts,
            chains,
            sweeps,
            concentration,
            support,
            null,
        )
    )
    given, plan = prepare(y, subject, error_sd, settings)
    with fitting("deconvolve", given, settings.for_checkpoint(), checkpoint, "sweeps", IMPLIED):
        result = run_plan(plan(progress))
    for warning in result.warnings:
        warn(warning)
    return DeconvolutionFit(result)


def checked(given: Settings) -> Settings:
    """The same options in plain Python types, if they can be used."""
    check_choice("error", given.error, ["gaussian", "laplace", "unknown"])
    check_choice("method", given.method, METHODS)
    check_choice("error_variance", given.error_variance, ["auto", "constant", "spline"])
    check_choice("support", given.support, ["real", "positive"])
    check_seed(given.seed)
    check_flag("anneal", given.anneal)
    check_integer("max_components", given.max_components, 1, 100)
    least = {"restarts": 1, "chains": 1, "sweeps": 8}
    for name, minimum in least.items():
        check_count(name, getattr(given, name), minimum)
    counts = [*least, "max_components", "seed"]
    plain: dict[str, Any] = {name: int(getattr(given, name)) for name in counts}
    if given.concentration is not None:
        check_concentration(given.concentration)
        plain["concentration"] = float(given.concentration)
    if given.null is not None:
        check_null(given.null, given.support)
        plain["null"] = float(given.null)
    settings = replace(given, anneal=bool(given.anneal), **plain)
    heeded = METHODS[settings.method].options
    warn_of_idle(deconvolve, settings, [name for name in OPTIONS if name not in heeded])
    return settings


def prepare(
    y: Any, subject: Any, error_sd: Any, settings: Settings
) -> tuple[tuple[Any, ...], Callable[[bool | None], Plan[Result]]]:
    """The arrays by which a checkpoint knows these data, and `progress -> ` their plan."""
    error, method = settings.error, settings.method
    measurements = read_measurements(y, subject, error_sd)
    check_design(measurements, settings)
    if settings.support == "positive":
        _check_exact_values(y, measurements)
    _check_size(len(measurements.counts), settings)
    left_out, of_codes, of_outliers = find_extremes(y, measurements, error, settings.null)
    used = measurements.without(left_out)
    # Only the default can start from the groups, and only without a grid of true values.
    by_group = method == "quadrature" and has_closed_form(error, used.counts.max() > 1)
    data = standardise(used, error, settings.seed, by_group, settings.null)
    if settings.null is not None and abs(settings.null - data.origin) / _FARTHEST_NULL > data.scale:
        raise InputError(
            f"null is {settings.null:g}, which is nowhere near any value. Give it in the units of "
            "y, or leave it out."
        )
    given = measurements.y, measurements.sd, measurements.counts

    def plan(progress: bool | None) -> Plan[Result]:
        result = yield from infer(measurements, data, settings, progress, of_outliers)
        return result._replace(left_out=left_out, warnings=of_codes + result.warnings)

    return given, plan


def _check_exact_values(y: Any, given: Measurements) -> None:
    """Only an error can take a positive true value below 0."""
    assert given.rows is not None
    if given.sd is not None and len(bad := np.flatnonzero((given.y < 0) & (given.sd == 0))):
        first = bad[given.rows[bad].argmin()]
        raise InputError(
            f"{given.label} is {given.y[first]:g} at {row_name(y, given.rows[first])}, with an "
            "`error_sd` of 0, so support='positive' cannot hold. Correct it, or use support='real'."
        )


def _check_size(subjects: int, settings: Settings) -> None:
    """Two methods hold values for each subject in each run. The others hold little but the data."""
    runs_and_bytes = {"gibbs": ("chains", 16), "mean-field": ("restarts", 8)}
    if settings.method in runs_and_bytes:
        name, each = runs_and_bytes[settings.method]
        what = f"method={settings.method!r}"
        cure = f"Lower `{name}`, or use method='quadrature'."
        check_memory(each * subjects * getattr(settings, name), what, cure)
        # `Rows` has six numbers for each subject, or more with replicates.
        check_device_memory((24 + each) * subjects, what, "Use method='quadrature'.")
