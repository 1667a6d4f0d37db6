"""`select_variables`: checks the arguments, runs the chosen method and reports its warnings."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from jaxbayes._errors import check_choice, check_integer, check_seed, warn, warn_of_idle
from jaxbayes.checks._extreme_cases import set_aside_extremes
from jaxbayes.io._archive import PathLike
from jaxbayes.io._cases import Cases, read_cases
from jaxbayes.io._memory import check_memory
from jaxbayes.models.selection._data import Standardised, standardise
from jaxbayes.models.selection._fit import SelectionFit
from jaxbayes.models.selection._inference import METHODS, result_of
from jaxbayes.models.selection._precision import infer_precisely
from jaxbayes.models.selection._settings import IMPLIED, Settings, read_prior
from jaxbayes.models.selection.collapsed._run import sample
from jaxbayes.runtime._device_memory import check_device_memory
from jaxbayes.runtime._fitting import fitting


def select_variables(
    X: Any,
    y: Any,
    method: str = "collapsed",
    seed: int = 0,
    *,
    always: str | int | Sequence[str | int] = (),
    missing: str = "error",
    expected_size: float | None = None,
    slab_scale: float | None = None,
    chains: int = 2,
    particles: int = 32,
    sweeps: int | None = None,
    max_variables: int = 256,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> SelectionFit:
    """Find which columns of X belong in a linear regression for y.

    Args:
        X: A table with a row for each case. Text and categorical columns become indicators.
        y: Numbers. Rows where it is missing are dropped, with a warning.
        method: "collapsed" is SMC within variational inference, corrected to the true posterior.
            "mcmc" is a slower reference, and "exact" lists every model of up to 20 columns.
            "svi-smc", "svi-gibbs" and "mean-field" are variational alone, and overconfident.
        seed: The same seed, data and installation give the same fit.
        always: Columns that every model has, by name or position. The intercept always is.
        missing: A missing value in X is an "error", or else "drop" leaves its row out.
        expected_size: The prior mean number of columns in the model, not counting those in
            `always`. None is p / (p + 1), for p columns to choose among.
        slab_scale: The prior median size of an effect that is in: the change in y, in sds of the
            noise, for one sd of its column. None is 1.
        chains: Independent populations of particles, whose agreement is checked.
        particles: In each population.
        sweeps: After the annealing. None takes more until the result has settled.
        max_variables: The arrays of included columns grow as needed, up to this size.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
            Raise `sweeps` to extend it.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: An argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: Rows or columns were set aside, or the fit is doubtful and `converged` is false.
    """
    sizes = chains, particles, sweeps, max_variables
    settings = checked(Settings(method, seed, missing, *sizes, expected_size, slab_scale))
    given, table, data, extremes = prepare(X, y, always, settings)
    with fitting("select_variables", given, asdict(settings), checkpoint, "sweeps", IMPLIED):
        inferred = infer_precisely(table, data, settings, progress)
    result = result_of(inferred, table, data, settings, extremes)
    for warning in result.warnings:
        warn(warning)
    return SelectionFit(result)


def checked(given: Settings) -> Settings:
    """The same options in plain Python types, if they can be used."""
    check_choice("method", given.method, METHODS)
    check_choice("missing", given.missing, ["error", "drop"])
    check_seed(given.seed)
    least = {"chains": 1, "particles": 2, "max_variables": 1}
    least |= {} if given.sweeps is None else {"sweeps": 2}
    for name, minimum in least.items():
        check_integer(name, getattr(given, name), minimum)
    plain: dict[str, Any] = {name: int(getattr(given, name)) for name in [*least, "seed"]}
    plain |= {name: read_prior(name, getattr(given, name)) for name in IMPLIED}
    settings = replace(given, **plain)
    warn_of_idle(select_variables, settings, METHODS[settings.method].idle)
    return settings


def prepare(
    X: Any, y: Any, always: Any, settings: Settings
) -> tuple[tuple[Any, ...], Cases, Standardised, list[str]]:
    """The arrays by which a checkpoint knows a table, its two fitted forms, and its warnings."""
    table = read_cases(X, y, settings.missing, always)
    _check_size(len(table.y), table.x.shape[1], settings, METHODS[settings.method].idle)
    given = table.x, table.y, table.always
    table, extremes = set_aside_extremes(table)
    return given, table, standardise(table, settings), extremes


def _check_size(rows: int, columns: int, settings: Settings, idle: list[str]) -> None:
    """The table, its reduced form twice, and each particle's chances and draws."""
    walkers = 1 if "particles" in idle else settings.chains * settings.particles
    draws = 16 * (settings.sweeps or 1) if METHODS[settings.method].fit is sample else 0
    values = columns * (rows + 2 * min(rows, columns)) + walkers * (columns + draws) / 2
    cure = "Give fewer columns, or lower `particles`, `chains` or `sweeps`."
    check_memory(8 * values, what := f"Selecting among {columns} columns of {rows} rows", cure)
    if settings.method != "exact":
        # The reduced form, and the chances of one population.
        particles = 1 if "particles" in idle else settings.particles
        cure = "Give fewer columns, or lower `particles`."
        check_device_memory(4 * columns * (min(rows, columns) + particles), what, cure)
