"""`fit_curves`: many series at once, in buckets of like length and within a memory budget."""

import itertools
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from jaxbayes.io import _data_sets
from jaxbayes.io._archive import PathLike
from jaxbayes.models.curves._api import checked, fit_curve, fitting_curves
from jaxbayes.models.curves._data import read_series
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._inference import infer
from jaxbayes.models.curves._memory import ample_bytes
from jaxbayes.models.curves._precision import arithmetic, needs_float64
from jaxbayes.models.curves._settings import Settings
from jaxbayes.models.curves.dictionary._kernels import Kernel
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.validation._fill_codes import screen
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime._many import Fits, check_budget, read_all, run_together
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._progress import progress_bar


class CurveFits(Fits[CurveFit]):
    """A fit for each series, or None where there is a reason in `errors`, by position."""

    _title, _nouns = "Curves", "series"

    @staticmethod
    def _rows_dropped(fit: CurveFit) -> int:
        return fit._result.series.rows_dropped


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
    check_budget(max_megabytes)
    settings = _read_options(options | {"method": method, "noise": noise, "seed": seed})
    kernels, arguments = resolve_dictionary(dictionary), _read_arguments(xs, ys, noise_sd)
    usable, errors, notes = read_all(arguments, read_series)
    outcomes: dict[int, CurveFit | str] = dict(errors)
    screened = {number: screen(series) for number, series in usable.items()}
    bucket = {
        number: (needs_float64(series, settings.noise), padded_size(len(series.x)))
        for number, series in screened.items()
    }.__getitem__

    def plan(number: int, among: int) -> Plan[CurveFit]:
        series = screened[number]
        return CurveFit((yield from infer(series, kernels, settings, progress=False, among=among)))

    every = [*map(usable.get, range(len(arguments)))]
    with (
        fitting_curves("fit_curves", every, kernels, settings, checkpoint),
        progress_bar(progress, "fitting", "series", len(usable)) as bar,
    ):
        for (float64, rows), members in itertools.groupby(sorted(usable, key=bucket), bucket):
            numbers = list(members)
            plans = {number: plan(number, len(numbers)) for number in numbers}
            size = ample_bytes(rows, settings, len(numbers)) * (1 + float64)
            with arithmetic(float64):
                outcomes |= run_together(plans, size, max_megabytes, bar.update, "lower `chains`")
    return CurveFits._of(outcomes, notes)


def _read_options(given: dict[str, Any]) -> Settings:
    """`fit_curve`'s options, with its defaults for those that were not given."""
    names = [field.name for field in fields(Settings)]
    return checked(Settings(**_data_sets.with_defaults("fit_curves", fit_curve, names, given)))


def _read_arguments(xs: Any, ys: Any, noise_sd: Any) -> list[tuple[Any, Any, Any]]:
    """The x, the y and the noise's sd of each series."""
    values = _data_sets.responses(ys, "series", "fit_curve")
    places = _data_sets.columns_or_one("xs", xs, len(values))
    sds = _data_sets.numbers_or_one("noise_sd", noise_sd, len(values))
    _data_sets.check_counts(len(values), "series", xs=places, noise_sd=sds)
    return list(zip(places, values, sds, strict=True))
