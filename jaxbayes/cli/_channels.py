"""Chooses and parses the columns of `jaxbayes changes`. y may be several, unlike a curve's."""

from typing import Any, NamedTuple

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.cli._columns import as_frame, check_not_by
from jaxbayes.cli._curve_columns import choose_columns, parse_x
from jaxbayes.io.tables._table import Table


class Channels(NamedTuple):
    """Names in the table. With no `x` the rows are counted."""

    x: str | None
    y: list[str]
    by: str | None


def choose_channels(table: Table, given: dict[str, Any]) -> Channels:
    """Those that the flags name. x and y need no flag where there is no other choice."""
    named = list(dict.fromkeys(table.find_all(given.get("y", []))))
    flags = {name: table.find(given[name]) for name in ("x", "by") if name in given}
    check_not_by(flags.get("by"), named)
    if flags.get("x") in named:
        raise InputError(f"{flags['x']!r} is x, so it cannot also be in --y.")
    with_one = table.without(named[1:])
    found = choose_columns(with_one, flags | ({"y": named[0]} if named else {}))
    return Channels(found.x, [found.y, *named[1:]], found.by)


def parse_channels(
    table: Table, names: Channels, given: dict[str, Any]
) -> tuple[pd.Series, pd.DataFrame]:
    """x, and a column for each channel."""
    y = as_frame([table[name].numbers() for name in names.y], table)
    return parse_x(table, names.x, names.by, given), y
