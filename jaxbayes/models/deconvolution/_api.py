"""`deconvolve`: checks the arguments, runs the chosen method and reports its warnings."""

from dataclasses import asdict
from typing import Any

from jaxbayes._errors import check_choice, check_flag, check_integer, check_seed, warn, warn_of_idle
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import check_memory
from jaxbayes.models.deconvolution._binning import has_closed_form
from jaxbayes.models.deconvolution._fit import DeconvolutionFit
from jaxbayes.models.deconvolution._inference import METHODS, OPTIONS, check_design, infer
from jaxbayes.models.deconvolution._settings import IMPLIED, Settings, check_concentration
from jaxbayes.models.deconvolution.data._extremes import find_extremes
from jaxbayes.models.deconvolution.data._input import read_measurements
from jaxbayes.models.deconvolution.data._standardise import standardise
from jaxbayes.runtime._device_memory import check_device_memory
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._plans import run_plan


def deconvolve(
    y: Any,
    subject: Any = None,
    error_sd: Any = None,
    error: str = "gaussian",
    method: str = "quadrature",
    seed: int = 0,
    *,
    error_variance: str = "constant",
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
        error_variance: "spline" lets it depend on the true value. It needs method="gibbs".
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
    check_choice("error", error, ["gaussian", "laplace", "unknown"])
    check_choice("method", method, METHODS)
    check_choice("error_variance", error_variance, ["constant", "spline"])
    check_seed(seed)
    check_flag("anneal", anneal)
    check_integer("max_components", max_components, 1, 100)
    if concentration is not None:
        check_concentration(concentration)
    check_integer("restarts", restarts, 1)
    check_integer("chains", chains, 1)
    check_integer("sweeps", sweeps, 8)
    settings = Settings(
        error=error,
        method=method,
        seed=int(seed),
        error_variance=error_variance,
        max_components=int(max_components),
        anneal=bool(anneal),
        restarts=int(restarts),
        chains=int(chains),
        sweeps=int(sweeps),
        concentration=None if concentration is None else float(concentration),
    )
    measurements = read_measurements(y, subject, error_sd)
    check_design(measurements, settings)
    warn_of_idle(
        deconvolve, settings, [name for name in OPTIONS if name not in METHODS[method].options]
    )
    _check_size(len(measurements.counts), settings)
    left_out, of_codes, of_outliers = find_extremes(y, measurements, error)
    used = measurements.without(left_out)
    # Only the default can start from the groups, and only without a grid of true values.
    by_group = method == "quadrature" and has_closed_form(error, used.counts.max() > 1)
    data = standardise(used, error, settings.seed, by_group)
    given = measurements.y, measurements.sd, measurements.counts
    with fitting("deconvolve", given, asdict(settings), checkpoint, "sweeps", IMPLIED):
        result = run_plan(infer(measurements, data, settings, progress, of_outliers))
    result = result._replace(left_out=left_out, warnings=of_codes + result.warnings)
    for warning in result.warnings:
        warn(warning)
    return DeconvolutionFit(result)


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
