"""`select_variables_many`: many data sets at once."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbayes.io._archive import PathLike
from jaxbayes.io._data_sets import regressions, with_defaults
from jaxbayes.models.selection._api import checked, prepare, select_variables
from jaxbayes.models.selection._fit import SelectionFit
from jaxbayes.models.selection._inference import METHODS, result_of
from jaxbayes.models.selection._least_squares import missed_model
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._precision import infer_precisely, sensitivity
from jaxbayes.models.selection._settings import (
    IMPLIED,
    Inferred,
    Settings,
    largest_model,
)
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._many import DataSet, Fits, fit_each
from jaxbayes.runtime._plans import Plan

_FUNCTION = "select_variables_many"


class SelectionFits(Fits[SelectionFit]):
    """A fit for each data set, or None where there is a reason in `errors`, by position."""

    _title = "Selections"


def select_variables_many(
    Xs: Any,
    ys: Any,
    method: str = "collapsed",
    seed: int = 0,
    *,
    always: str | int | Sequence[str | int] = (),
    max_megabytes: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> SelectionFits:
    """Select columns in each of many data sets, as `select_variables` would. Sizes may differ.

    Args:
        Xs: A list with a table for each data set, an array of three axes, or one table for all.
        ys: A list of columns, an array with a row for each data set, or a table with a column each.
        max_megabytes: Data sets go together for as long as their working arrays fit in this.
            None means 2,000 on a CPU, and most of the memory of a GPU.
        method, seed, always, checkpoint, progress, options: As for `select_variables`.

    Raises:
        InputError: An argument cannot be used. A bad data set does not raise: its fit is None, and
            the result's `errors` say why.

    Warns:
        FitWarning: Once for each kind of trouble, with the data sets that have it.
    """
    names = [field.name for field in fields(Settings)]
    options |= {"method": method, "seed": seed}
    settings = checked(Settings(**with_defaults(_FUNCTION, select_variables, names, options)))
    arguments, read = regressions(Xs, ys, "select_variables"), partial(_read, settings, always)

    def fitting_all(given: Iterable[Any]) -> AbstractContextManager[None]:
        return fitting(_FUNCTION, given, asdict(settings), checkpoint, "sweeps", IMPLIED)

    return SelectionFits._of(*fit_each(arguments, read, fitting_all, max_megabytes, progress))


def _read(settings: Settings, always: Any, X: Any, y: Any) -> DataSet:
    given, table, data, extremes = prepare(X, y, always, settings)
    method, (rows, columns) = METHODS[settings.method], table.x.shape

    def fit_of(inferred: Inferred) -> SelectionFit:
        return SelectionFit(result_of(inferred, table, data, settings, extremes))

    def plan(notes: list[str]) -> Plan[SelectionFit | None]:
        inferred = yield from method.fit(data.design, settings, False)
        return fit_of(inferred) if _stands(inferred, data.design, settings) else None

    def alone() -> SelectionFit:
        return fit_of(infer_precisely(table, data, settings, False))

    return DataSet(given, _ample_bytes(rows, columns, settings), plan, alone)


def _stands(inferred: Inferred, design: Design, settings: Settings) -> bool:
    """Whether `infer_precisely` would take this as it is. If not, it may need float64."""
    exact, most = settings.method == "exact", min(largest_model(design), settings.max_variables)
    dtype = np.dtype(float) if exact else jax.dtypes.canonicalize_dtype(float)
    spoilt = sensitivity(design, inferred).spoils(dtype, settings.method)
    return not spoilt and missed_model(design, inferred, most) is None


def _ample_bytes(rows: int, columns: int, settings: Settings) -> int:
    """Copies of the table, and for each particle its chances, its inverse and its draws."""
    slots, sweeps = min(rows, columns, settings.max_variables), settings.sweeps or 64
    each = columns + slots * (slots + sweeps)
    return 48 * rows * columns + 32 * settings.chains * settings.particles * each
