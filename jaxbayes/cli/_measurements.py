"""A deconvolution's columns on the way in, and its subjects on the way out."""

from typing import Any, NamedTuple

import pandas as pd

from jaxbayes._errors import InputError, in_brief
from jaxbayes.cli._columns import as_frame, check_not_by, find_by, number_or_name, numbers_of
from jaxbayes.io._columns import LINE
from jaxbayes.io.tables._table import Table


class Measured(NamedTuple):
    """Names in the table. `error_sd` may be a number."""

    y: list[str]
    subject: str | None
    error_sd: str | float | None
    by: str | None


def read_measurements(table: Table, given: dict[str, Any]) -> tuple[Any, Any, Any]:
    """y, subject and error_sd, as `deconvolve` takes them."""
    return as_arguments(*parse_measurements(table, choose_measurements(table, given)))


def choose_measurements(table: Table, given: dict[str, Any]) -> Measured:
    """Those that the flags name. y needs no flag where there is no other choice."""
    error_sd, by = number_or_name(table, given, "error_sd"), find_by(table, given)
    subject = table.find(given["subject"]) if "subject" in given else None
    others = [name for name in table.names if name not in (error_sd, subject, by)]
    if "y" not in given and len(others) != 1:
        raise InputError(f"Give --y to choose among the columns {in_brief(table.all_names, 20)}.")
    names = table.find_all(given.get("y", others))
    if len(set(names)) < len(names) or {error_sd, subject} & set(names) or not names:
        raise InputError("--y, --subject and --error-sd must name different columns, each once.")
    check_not_by(by, [*names, subject, error_sd])
    return Measured(names, subject, error_sd, by)


def parse_measurements(table: Table, names: Measured) -> tuple[pd.DataFrame, pd.Series | None, Any]:
    """The values, the subjects and the error's sd, each with a row for each line."""
    error_sd, values = numbers_of(table, names.error_sd), [table[name] for name in names.y]
    y = as_frame([column.numbers() for column in values], table)
    return y, table[names.subject].labels(values) if names.subject else None, error_sd


def as_arguments(y: pd.DataFrame, subject: pd.Series | None, error_sd: Any) -> tuple[Any, Any, Any]:
    """Those three, as `deconvolve` takes them."""
    names = y.columns
    if len(names) == 1:
        return y[names[0]], subject, error_sd
    if subject is None:
        return y, None, error_sd
    # A subject may have several rows of replicates.
    values = pd.Series(y.to_numpy().ravel(), y.index.repeat(len(names))).dropna()
    sds = error_sd.loc[values.index] if isinstance(error_sd, pd.Series) else error_sd
    return values, subject.loc[values.index], sds


def denoised_table(denoised: pd.DataFrame) -> pd.DataFrame:
    """With a first column for the subject, or for the line if each row is its own."""
    return denoised.reset_index(names=LINE if denoised.index.name == LINE else "subject")
