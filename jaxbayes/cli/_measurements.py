"""A deconvolution's columns on the way in, and its subjects on the way out."""

from typing import Any

import pandas as pd

from jaxbayes._errors import InputError, in_brief
from jaxbayes.cli._columns import marks_of, number_or_name
from jaxbayes.io._columns import LINE
from jaxbayes.io.tables._cells import parse_names, parse_numbers
from jaxbayes.io.tables._read import Table


def read_measurements(table: Table, given: dict[str, Any]) -> tuple[Any, Any, Any]:
    """y, subject and error_sd."""
    marks = marks_of(table, given)
    error_sd: Any = number_or_name(table, given, "error_sd")
    if sd_name := isinstance(error_sd, str) and error_sd:
        error_sd = parse_numbers(table.cells[sd_name], *marks)
    subject_name = table.find(given["subject"]) if "subject" in given else None
    others = [name for name in table.names if name not in (sd_name, subject_name)]
    if "y" not in given and len(others) != 1:
        raise InputError(
            f"Give --y to choose among the columns {in_brief(table.cells.columns, 20)}."
        )
    names = [table.find(name) for name in given.get("y", others)]
    if len(set(names)) < len(names) or {sd_name, subject_name} & set(names) or not names:
        raise InputError("--y, --subject and --error-sd must name different columns, each once.")
    y = pd.DataFrame({name: parse_numbers(table.cells[name], *marks) for name in names})
    subject = (
        parse_names(table.cells[subject_name], y.notna().any(axis=1)) if subject_name else None
    )
    if len(names) == 1:
        return y[names[0]], subject, error_sd
    if subject is None:
        return y, None, error_sd
    # A subject may have several rows of replicates.
    values = pd.Series(y.to_numpy().ravel(), y.index.repeat(len(names))).dropna()
    return values, subject.loc[values.index], error_sd.loc[values.index] if sd_name else error_sd


def denoised_table(denoised: pd.DataFrame) -> pd.DataFrame:
    """With a first column for the subject, or for the line if each row is its own."""
    return denoised.reset_index(names=LINE if denoised.index.name == LINE else "subject")
