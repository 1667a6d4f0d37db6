"""`fit_density_regression`: checks the arguments, runs the search and reports its warnings."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes._errors import InputError, check_choice, check_integer, check_seed, warn
from jaxbayes.checks._extreme_cases import set_aside_extremes
from jaxbayes.io._archive import PathLike
from jaxbayes.io._cases import read_cases
from jaxbayes.models.density_regression._data import BLOCK_ROWS, standardise
from jaxbayes.models.density_regression._fit import DensityRegressionFit
from jaxbayes.models.density_regression._inference import infer
from jaxbayes.models.density_regression._settings import Settings
from jaxbayes.models.density_regression.variational._bounds import BOUNDS
from jaxbayes.runtime._device_memory import check_device_memory
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime._plans import run_plan
from jaxbayes.runtime.placement._cluster import all_devices

_MOST_EXPERTS, _MOST_COLUMNS = 128, 300


def fit_density_regression(
    X: Any,
    y: Any,
    experts: int | None = None,
    bound: str = "logsumexp",
    seed: int = 0,
    *,
    missing: str = "error",
    max_experts: int = 32,
    batch_size: int = 16_384,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> DensityRegressionFit:
    """Estimate the whole distribution of y given X, as a mixture of linear regressions.

    Args:
        X: A table with a row for each case. Text and categorical columns become indicators.
        y: Numbers. Rows where it is missing are dropped, with a warning.
        experts: The number of regressions. None averages over numbers, and predicts better.
        bound: On the gate's normaliser. "bouchard" is looser, and finds too few experts.
        seed: The same seed, data and installation give the same fit.
        missing: A missing value in X is an "error", or else "drop" leaves its row out.
        max_experts: The search doubles its range while the largest is the best, up to this.
        batch_size: With more rows than this, the search uses this many, and its best fits then
            see all the rows in minibatches of this size.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: An argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: Rows or columns were set aside, or the fit is doubtful and `converged` is false.
    """
    check_choice("bound", bound, BOUNDS)
    check_choice("missing", missing, ["error", "drop"])
    check_seed(seed)
    check_integer("max_experts", max_experts, 1, _MOST_EXPERTS)
    check_integer("batch_size", batch_size, BLOCK_ROWS)
    if experts is not None:
        check_integer("experts", experts, 1, _MOST_EXPERTS)
        experts = int(experts)
    settings = Settings(experts, bound, int(seed), missing, int(max_experts), int(batch_size))
    cases, rng = read_cases(X, y, missing), np.random.default_rng(settings.seed)
    given = cases.x, cases.y
    cases, extremes = set_aside_extremes(cases)
    rows, columns = len(cases.y), int(np.count_nonzero(cases.spans))
    if experts is not None and experts > rows // 2:
        raise InputError(f"Too few rows: {rows} cannot fit {experts} experts. Lower `experts`.")
    if columns > _MOST_COLUMNS:
        raise InputError(
            f"X has {columns} columns, counting each level of text, and at most {_MOST_COLUMNS} "
            "can be fitted. Leave some out; select_variables can say which matter."
        )

    check_not_forked()
    # A row has its columns, the constant, y, a weight and a blur. The devices may share them out.
    each = 4 * rows * (columns + 4) / len(all_devices())
    check_device_memory(each, f"A table of {rows:,} rows", "Fit a sample of them.")

    data = standardise(cases, rng)
    data = data._replace(warnings=[*extremes, *data.warnings])
    with fitting("fit_density_regression", given, asdict(settings), checkpoint):
        result = run_plan(infer(data, settings, rng, progress))
    for warning in result.warnings:
        warn(warning)
    return DensityRegressionFit(result)
