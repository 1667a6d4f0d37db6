"""Chooses and parses the columns of `jaxbayes curve`."""

from typing import Any, NamedTuple

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.cli._columns import marks_of, number_or_name
from jaxbayes.io._columns import read_column
from jaxbayes.io.tables._cells import parse_numbers, parse_positions
from jaxbayes.io.tables._read import Table


class Columns(NamedTuple):
    """Names in the table. `noise_sd` may be a number, and with no `x` the rows are counted."""

    x: str | None
    y: str
    noise_sd: str | float | None
    by: str | None


def choose_columns(table: Table, given: dict[str, Any]) -> Columns:
    """Those that the flags name. x and y need no flag where there is no other choice."""
    x, y, by = (given.get(name) and table.find(given[name]) for name in ("x", "y", "by"))
    noise_sd = number_or_name(table, given, "noise_sd")
    if by and by in (x, y, noise_sd):
        raise InputError(f"{by!r} names the series, so it cannot also hold their values.")
    others = [name for name in table.cells.columns if name not in (x, y, noise_sd, by)]
    if len(others) > (not x) + (not y):
        # Row numbers serve as x only where no other column can.
        others = [name for name in others if name in table.names]
    wanted = [flag for flag, name in (("--x", x), ("--y", y)) if not name]
    if wanted and (len(others) > len(wanted) or not (y or others)):
        names = ", ".join(map(repr, table.cells.columns[:20]))
        raise InputError(f"Give {' and '.join(wanted)} to choose among the columns {names}.")
    y = table.find(y or others.pop())
    return Columns(table.find(x or others[0]) if x or others else None, y, noise_sd, by)


def parse_columns(
    table: Table, names: Columns, given: dict[str, Any]
) -> tuple[pd.Series, pd.Series, Any]:
    """x, y and the noise's sd."""
    cells, marks, noise_sd = table.cells, marks_of(table, given), names.noise_sd
    if isinstance(noise_sd, str):
        noise_sd = parse_numbers(cells[noise_sd], *marks)
    y = parse_numbers(cells[names.y], *marks)
    if names.x is None:
        rows = y.groupby(cells[names.by]).cumcount() if names.by else range(len(y))
        return pd.Series(rows, y.index, name="row"), y, noise_sd
    return parse_positions(cells[names.x], *marks, given.get("date_format")), y, noise_sd


def curve_table(fit: Any, x: pd.Series, y: pd.Series) -> pd.DataFrame:
    """The mean and the band at each distinct x that was fitted."""
    x = x[y.notna()].dropna().drop_duplicates().sort_values()
    # A fill code in x was left out of the fit.
    places = fit._scaling.standard_x(read_column("x", x, fit._series.x_unit)[0])
    x = x[abs(places - 0.5) <= 0.5]
    lower, upper = fit.interval(x)
    return pd.DataFrame({"x": x, "mean": fit.predict(x), "lower": lower, "upper": upper})
