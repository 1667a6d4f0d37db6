"""Ways of choosing a table's columns that several commands share."""

import sys
from typing import Any

import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io.tables._cells import parse_levels, parse_numbers, parse_numbers_or_text
from jaxbayes.io.tables._read import Table, read_table


def read_named_table(given: dict[str, Any]) -> Table:
    """For a command whose results repeat the table's words."""
    table = read_table(str(given["file"]), given.get("sheet"))
    if table.encoding_guessed:
        warn("The file is not UTF-8, so it was read as Windows-1252. Check the names and levels.")
    return table


def marks_of(table: Table, given: dict[str, Any]) -> tuple[str, str | None]:
    """The delimiter and the decimal mark, as the parsers of cells take them."""
    return table.delimiter, given.get("decimal")


def number_or_name(table: Table, given: dict[str, Any], option: str) -> float | str | None:
    """An option that is one number or names a column. None if it was not given."""
    if option not in given:
        return None
    try:
        return float(given[option])
    except ValueError:
        return table.find(given[option])


def read_regression(given: dict[str, Any]) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """The predictors, the response, and the names of the columns in --always."""
    table = read_named_table(given)
    names, marks = table.names, marks_of(table, given)
    usual = next((name for name in names if name.casefold() == "y"), names[0])
    y_name = table.find(given.get("y", usual))
    if "y" not in given and y_name.casefold() != "y":
        print(f"The response is {y_name!r}, the first column. --y names another.", file=sys.stderr)
    always = [table.find(name) for name in given.get("always", [])]
    others = [name for name in names if name != y_name]
    chosen = dict.fromkeys([*map(table.find, given.get("x", others)), *always])
    if y_name in chosen:
        flags = "--x or --always" if always else "--x"
        raise InputError(f"{y_name!r} is the response, so it cannot be in {flags}.")
    x = {name: parse_numbers_or_text(table.cells[name], *marks) for name in chosen}
    return pd.DataFrame(x, table.cells.index), _parse_response(table.cells[y_name], marks), always


def _parse_response(cells: pd.Series, marks: tuple[str, str | None]) -> pd.Series:
    """A column of words, such as Yes and No, has no cell to correct. The fit says what suits it."""
    try:
        return parse_numbers(cells, *marks)
    except InputError:
        if cells.str.contains(r"\d").any():
            raise
        return parse_levels(cells)
