"""Chooses and parses the columns of `jaxbayes curve`."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.cli._columns import as_frame, number_or_name, numbers_of
from jaxbayes.io._columns import read_column
from jaxbayes.io.tables._table import Table

# Those of the years 1950 to 2100.
_SERIALS = 18_264, 73_415


class Columns(NamedTuple):
    """Names in the table. `noise_sd` and `trials` may be numbers. With no `x`, rows are counted."""

    x: str | None
    y: str
    noise_sd: str | float | None
    by: str | None
    covariates: tuple[str, ...] = ()
    trials: str | float | None = None


def choose_columns(table: Table, given: dict[str, Any]) -> Columns:
    """Those that the flags name. x and y need no flag where there is no other choice."""
    x, y, by = (given.get(name) and table.find(given[name]) for name in ("x", "y", "by"))
    noise_sd, trials = (number_or_name(table, given, name) for name in ("noise_sd", "trials"))
    covariates = tuple(dict.fromkeys(table.find_all(given.get("covariates", []))))
    if y in covariates:
        raise InputError(f"{y!r} is y, so it cannot be in --covariates.")
    used = x, y, noise_sd, trials, *covariates
    if by and by in used:
        raise InputError(f"{by!r} names the series, so it cannot also hold their values.")
    others = [name for name in table.all_names if name not in (*used, by)]
    if len(others) > (not x) + (not y):
        # Row numbers serve as x only where no other column can.
        others = [name for name in others if name in table.names]
    wanted = [flag for flag, name in (("--x", x), ("--y", y)) if not name]
    if wanted and (len(others) > len(wanted) or not (y or others)):
        names = ", ".join(map(repr, table.all_names[:20]))
        raise InputError(f"Give {' and '.join(wanted)} to choose among the columns {names}.")
    if len(wanted) == len(others) == 2 and table[others[1]].starts_with_a_date():
        others.reverse()
    y = table.find(y or others.pop())
    x = table.find(x or others[0]) if x or others else None
    return Columns(x, y, noise_sd, by, covariates, trials)


def parse_columns(
    table: Table, names: Columns, given: dict[str, Any]
) -> tuple[pd.Series, pd.Series, Any]:
    """x, y and the noise's sd."""
    noise_sd, y = numbers_of(table, names.noise_sd), table[names.y].numbers()
    return parse_x(table, names.x, names.by, given), y, noise_sd


def parse_x(table: Table, x: str | None, by: str | None, given: dict[str, Any]) -> pd.Series:
    """With no column for it, the rows of each series are counted."""
    if x is not None:
        positions = table[x].positions(given.get("date_format"))
        _warn_of_serials(positions)
        return positions
    if by:
        rows = (series := table[by].text()).groupby(series).cumcount()
    else:
        rows = np.arange(len(table.lines)) + np.searchsorted(table.gaps, table.lines)
    return pd.Series(rows, table.lines, name="row")


def _warn_of_serials(x: pd.Series) -> None:
    named_so = re.search(r"(?<![a-z])(date|datum|fecha)(?![a-z])", str(x.name).lower())
    if named_so and x.dtype.kind == "f" and _SERIALS[0] <= x.min() and x.max() <= _SERIALS[1]:
        warn(
            f"Column {x.name!r} was read as numbers. If they are a spreadsheet's dates, give "
            "--date-format excel."
        )


def parse_parts(table: Table, names: Columns) -> tuple[Any, Any]:
    """The covariates and the trials. Each is None if it was not asked for."""
    columns = [table[name].numbers_or_levels() for name in names.covariates]
    return as_frame(columns, table) if columns else None, numbers_of(table, names.trials)


def parse_season(entries: list[str]) -> Any:
    """The keyword for --season, whose entries are numbers, durations or words."""
    if entries == ["none"]:
        return None
    periods = list(map(number_or_text, entries or [""]))
    return periods[0] if len(periods) == 1 else periods


def number_or_text(entry: str) -> float | str:
    try:
        return float(entry)
    except ValueError:
        return entry


def curve_table(fit: Any, x: pd.Series, y: pd.Series) -> pd.DataFrame:
    """The mean and the band at each distinct x that was fitted, and any `components`."""
    x = x[y.notna()].dropna().drop_duplicates().sort_values()
    # A fill code in x was left out of the fit.
    places = fit._scaling.standard_x(read_column("x", x, fit._series.x_unit)[0])
    x = x[abs(places - 0.5) <= 0.5]
    if (series := fit._series).covariates is not None or series.trials is not None:
        # The curve is not known at a row that was left out.
        x = x[np.isin(read_column("x", x, series.x_unit)[0], series.x)]
    lower, upper = fit.interval(x)
    table = pd.DataFrame({"x": x, "mean": fit.predict(x), "lower": lower, "upper": upper})
    return table.join(fit.components(x)) if series.has_terms else table
