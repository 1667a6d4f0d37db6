"""Finds the fill codes among the measurements, which the fit leaves out."""

from typing import Any

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.checks._extremes import describe_extremes, extreme_rows
from jaxbayes.io._columns import row_name
from jaxbayes.models.deconvolution.data._input import MIN_SUBJECTS, Measurements
from jaxbayes.models.deconvolution.data._precision import explained_by_error


def find_extremes(y: Any, given: Measurements) -> tuple[np.ndarray, list[str]]:
    """Their positions among the values, and a warning that names the first one's row in `y`.

    A huge value with an error to match is no mistake.
    """
    assert given.rows is not None
    values = np.where(explained_by_error(given), np.nan, given.y)
    if not len(found := extreme_rows(values)):
        return found, []
    by_row = found[np.argsort(given.rows[found], kind="stable")]
    finding = describe_extremes(given.label, values, by_row, row_name(y, given.rows[by_row[0]]))
    rest = given.without(found)
    if len(rest.counts) < MIN_SUBJECTS or (given.sd is None and rest.counts.max() == 1):
        raise InputError(f"{finding} Too little is left to fit without it, so correct it.")
    return found, [
        f"{finding} The fit leaves such values out. Correct them, or set them to NaN. If they are "
        "real, fit on a log scale."
    ]
