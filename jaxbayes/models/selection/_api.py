"""`select_variables`: checks the arguments, runs the chosen method and reports its warnings."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from jaxbayes._errors import InputError, check_choice, check_seed, warn, warn_of_idle
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike
from jaxbayes.models.selection._fit import SelectionFit
from jaxbayes.models.selection._inference import METHODS
from jaxbayes.models.selection._likelihoods import LIKELIHOODS
from jaxbayes.models.selection._settings import IMPLIED, PRIOR_RANGES, Settings, read_prior
from jaxbayes.models.selection._table import read_table
from jaxbayes.runtime._fitting import fitting


def select_variables(
    X: Any,
    y: Any,
    method: str = "collapsed",
    seed: int = 0,
    *,
    likelihood: str = "normal",
    weights: Any = None,
    levels: str = "together",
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
    """Find which columns of X belong in a linear, logistic or log-linear regression for y.

    Args:
        X: A table with a row for each case. Text and categorical columns become indicators.
        y: Numbers, or for "bernoulli" any two values. Rows where it is missing are dropped, with a
            warning.
        method: "collapsed" is SMC within variational inference, corrected to the true posterior.
            "mcmc" is a slower reference, and "exact" lists every model of up to 20 columns.
            "svi-smc", "svi-gibbs" and "mean-field" are variational alone, and overconfident.
        seed: The same seed, data and installation give the same fit.
        likelihood: "normal", "bernoulli", "poisson" or "negative-binomial". The variational methods
            take only the first.
        weights: For each row, the number of cases that it stands for. Scale relative weights to a
            mean of 1.
        levels: Those of a text column go in and out "together", or are selected "apart". The
            variational methods always take them apart.
        always: Columns that every model has, by name or position. The intercept always is.
        missing: A missing value in X is an "error", or else "drop" leaves its row out.
        expected_size: The prior mean number of columns in the model, not counting those in
            `always`. None is p / (p + 1), for p columns to choose among.
        slab_scale: The prior median size of an effect that is in: the change in y, in sds of the
            noise, or in its log odds or log mean, for one sd of its column.
            None is 1.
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
    model = expected_size, slab_scale, likelihood, levels
    settings = checked(Settings(method, seed, missing, *sizes, *model))
    table = read_table(X, y, weights, always, settings)
    with fitting("select_variables", table.given, asdict(settings), checkpoint, "sweeps", IMPLIED):
        posed = table.pose(settings)
        inferred = posed.infer_precisely(progress)
    result = posed.result(inferred)
    for warning in result.warnings:
        warn(warning)
    return SelectionFit(result)


def checked(given: Settings) -> Settings:
    """The same options in plain Python types, if they can be used."""
    check_choice("method", given.method, METHODS)
    check_choice("missing", given.missing, ["error", "drop"])
    check_choice("likelihood", given.likelihood, LIKELIHOODS)
    check_choice("levels", given.levels, ["together", "apart"])
    if given.likelihood != "normal" and not METHODS[given.method].is_general:
        raise InputError(
            f"method={given.method!r} is for a normal response. With likelihood="
            f"{given.likelihood!r}, use method='collapsed'."
        )
    check_seed(given.seed)
    least = {"chains": 1, "particles": 2, "max_variables": 1}
    least |= {} if given.sweeps is None else {"sweeps": 2}
    for name, minimum in least.items():
        check_count(name, getattr(given, name), minimum)
    plain: dict[str, Any] = {name: int(getattr(given, name)) for name in [*least, "seed"]}
    plain |= {name: read_prior(name, getattr(given, name)) for name in PRIOR_RANGES}
    settings = replace(given, **plain)
    warn_of_idle(select_variables, settings, METHODS[settings.method].idle)
    return settings
