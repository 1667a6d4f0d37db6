"""`fit_curves`: many series at once, in buckets of like length and within a memory budget."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import FitWarning, InputError, check_integer, in_brief, warn
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import explaining_exhaustion
from jaxbayes.models.curves._api import checked, fit_curve, fitting_curves
from jaxbayes.models.curves._data import Series, read_series
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._inference import infer
from jaxbayes.models.curves._memory import ample_bytes
from jaxbayes.models.curves._precision import arithmetic, needs_float64
from jaxbayes.models.curves._result import Result
from jaxbayes.models.curves._settings import Settings
from jaxbayes.models.curves.dictionary._kernels import Kernel, Kernels
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.validation._fill_codes import screen
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime._budget import most_at_once
from jaxbayes.runtime._plans import Plan, run_plans
from jaxbayes.runtime._progress import progress_bar


class CurveFits(list[CurveFit | None]):
    """A fit for each series, or None where there is a reason in `errors`, by position."""

    errors: dict[int, str]

    def __repr__(self) -> str:
        doubtful = sum(not fit.converged for fit in self if fit)
        return f"Curves of {len(self)} series: {doubtful} doubtful, {len(self.errors)} not fitted"


def fit_curves(
    xs: Any,
    ys: Any,
    method: str = "rjmcmc",
    dictionary: str | Kernel | Sequence[str | Kernel] = "kernels",
    noise: str = "gaussian",
    seed: int = 0,
    *,
    noise_sd: Any = None,
    max_megabytes: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CurveFits:
    """Fit a curve to each of many series, as `fit_curve` would. Their lengths may differ.

    Args:
        xs: A column for each series, or one for them all.
        ys: A list of columns, an array with a row for each series, or a table with a column each.
        noise_sd: None, one number, or for each series a number, a column or None.
        max_megabytes: Series go together for as long as their working arrays fit in this.
            None means 2,000 on a CPU, and most of the memory of a GPU.
        method, dictionary, noise, seed, checkpoint, progress, options: As for `fit_curve`.

    Raises:
        InputError: An argument cannot be used. A bad series does not raise: its fit is None, and
            the result's `errors` say why.

    Warns:
        FitWarning: Once for each of these: series were not fitted, lost rows, or are doubtful.
    """
    if max_megabytes is not None:
        check_integer("max_megabytes", max_megabytes, 1)
    settings = _read_options(options | {"method": method, "noise": noise, "seed": seed})
    kernels, (usable, errors) = resolve_dictionary(dictionary), _read_all(xs, ys, noise_sd)
    total, fitted = len(usable) + len(errors), {}
    screened = {number: screen(series) for number, series in usable.items()}
    bucket = {
        number: (needs_float64(series, settings.noise), padded_size(len(series.x)))
        for number, series in screened.items()
    }.__getitem__

    with (
        fitting_curves(
            "fit_curves", [*map(usable.get, range(total))], kernels, settings, checkpoint
        ),
        progress_bar(progress, "fitting", "series", len(usable)) as bar,
    ):
        for (float64, rows), members in itertools.groupby(sorted(usable, key=bucket), bucket):
            numbers = list(members)
            plans = ((i, _attempt(screened[i], kernels, settings, len(numbers))) for i in numbers)
            size = ample_bytes(rows, settings, len(numbers)) * (1 + float64)
            most = most_at_once(len(numbers), size, max_megabytes)
            cure = f"Give a `max_megabytes` below {most * size / 1e6:,.0f}, or lower `chains`."
            with arithmetic(float64), explaining_exhaustion(cure):
                for number, result in run_plans(plans, most):
                    if isinstance(result, str):
                        errors[number] = result
                    else:
                        fitted[number] = CurveFit(result)
                    bar.update()
    fits = CurveFits(map(fitted.get, range(total)))
    fits.errors = dict(sorted(errors.items()))
    warn_of_troubles(dict(sorted(fitted.items())), fits.errors)
    return fits


def warn_of_troubles(fits: Mapping[Any, CurveFit], errors: Mapping[Any, str]) -> None:
    """One warning for each kind of trouble, however many series have it."""
    results = {key: fit._result for key, fit in fits.items()}
    troubles: dict[str, Mapping[Any, Any]] = {
        "could not be fitted": errors,
        "lost rows with a missing value": {k: r.series.rows_dropped for k, r in results.items()},
        "gave a doubtful fit": {key: " ".join(result.warnings) for key, result in results.items()},
    }
    for what, reasons in troubles.items():
        if keys := list(filter(reasons.get, reasons)):
            why = f" The first: {reasons[keys[0]]}" * isinstance(reasons[keys[0]], str)
            warn(f"{len(keys)} of {len(fits) + len(errors)} series {what}: {in_brief(keys)}.{why}")


def _read_options(given: dict[str, Any]) -> Settings:
    """`fit_curve`'s options, with its defaults for those that were not given."""
    names = [field.name for field in fields(Settings)]
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"fit_curves has no option {unknown[0]!r}. It takes those of fit_curve.")
    values = (fit_curve.__kwdefaults__ or {}) | given
    return checked(Settings(**{name: values[name] for name in names}))


def _read_all(xs: Any, ys: Any, noise_sd: Any) -> tuple[dict[int, Series], dict[int, str]]:
    """By position: the series that can be fitted, and why the others cannot."""
    values, places = _each("ys", ys), _each("xs", xs)
    if values and all(map(pd.api.types.is_scalar, values)):
        raise InputError("ys must hold a column for each series. For one series, use fit_curve.")
    if places and all(map(pd.api.types.is_scalar, places)):
        places = [xs] * len(values)
    one_sd = pd.api.types.is_scalar(noise_sd) or getattr(noise_sd, "ndim", 1) == 0
    sds = [noise_sd] * len(values) if one_sd else _each("noise_sd", noise_sd)
    for name, given in ("xs", places), ("noise_sd", sds):
        if len(given) != len(values):
            raise InputError(f"ys has {len(values)} series but {name} has {len(given)}.")
    usable, errors = {}, {}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        for number, columns in enumerate(zip(places, values, sds, strict=True)):
            try:
                usable[number] = read_series(*columns)
            except InputError as error:
                errors[number] = str(error)
    return usable, errors


def _each(name: str, values: Any) -> list[Any]:
    """An argument that holds something for each series, as a list."""
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise InputError(f"{name} must be a list of columns; got {type(values).__name__}.")
    return list(np.asarray(values) if hasattr(values, "devices") else values)


def _attempt(
    series: Series, kernels: Kernels, settings: Settings, among: int
) -> Plan[Result | str]:
    """A series' result, or why it failed, so that one failure does not stop the rest."""
    try:
        return (yield from infer(series, kernels, settings, progress=False, among=among))
    except InputError:
        raise  # It comes from the checkpoint, which all the series share.
    except (ArithmeticError, ValueError) as error:
        return f"The fit failed: {error}."
