"""Ways of choosing a table's columns that several commands share."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.cli._streams import say
from jaxbayes.io.tables._column import Column
from jaxbayes.io.tables._table import Table


def number_or_name(table: Table, given: dict[str, Any], option: str) -> float | str | None:
    """An option that is one number or names a column. None if it was not given."""
    if option not in given:
        return None
    try:
        return float(given[option])
    except ValueError:
        return table.find(given[option])


def numbers_of(table: Table, found: float | str | None) -> Any:
    """What `number_or_name` found, with a column's numbers in place of its name."""
    return table[found].numbers() if isinstance(found, str) else found


def find_by(table: Table, given: dict[str, Any]) -> str | None:
    """The column that names the groups, if there is one."""
    return table.find(given["by"]) if "by" in given else None


def check_not_by(by: str | None, used: Iterable[Any]) -> None:
    if by is not None and by in used:
        raise InputError(f"{by!r} names the groups, so it cannot also hold their values.")


class Regression(NamedTuple):
    """Names in the table. `x` includes the columns of --always."""

    x: list[str]
    y: str
    always: list[str]
    by: str | None


def choose_regression(
    table: Table, given: dict[str, Any], weights: str | None = None
) -> Regression:
    """Those that the flags name, or else the usual ones, of which the `weights` are none."""
    by = find_by(table, given)
    names = [name for name in table.names if name not in (by, weights)] or table.names
    usual = next((name for name in names if name.casefold() == "y"), names[0])
    y_name = table.find(given.get("y", usual))
    always = table.find_all(given.get("always", []))
    others = [name for name in names if name != y_name]
    chosen = dict.fromkeys([*table.find_all(given.get("x", others)), *always])
    check_not_by(by, [y_name, weights, *chosen])
    if weights == y_name:
        raise InputError(f"{y_name!r} is the response, so it cannot also be the weights.")
    if "y" not in given and y_name.casefold() != "y":
        first = "the first column" + " but for --by" * (by == table.names[0])
        first += " but for --weights" * (weights == table.names[0])
        say(f"The response is {y_name!r}, {first}. --y names another.")
    if y_name in chosen:
        flags = "--x or --always" if always else "--x"
        raise InputError(f"{y_name!r} is the response, so it cannot be in {flags}.")
    return Regression(list(chosen), y_name, always, by)


def parse_regression(
    table: Table, names: Regression, given: dict[str, Any]
) -> tuple[pd.DataFrame, pd.Series]:
    """The predictors and the response."""
    x = as_frame([table[name].numbers_or_levels() for name in names.x], table)
    return x, _parse_response(table[names.y], given.get("likelihood") == "bernoulli")


def as_frame(columns: list[pd.Series], table: Table) -> pd.DataFrame:
    """Of columns that were read from the table, which are not copied."""
    return pd.DataFrame({column.name: column for column in columns}, table.lines, copy=False)


def _parse_response(column: Column, is_binary: bool) -> pd.Series:
    """A column of words, such as Yes and No, has no cell to correct. The fit says what suits it."""
    try:
        return column.numbers()
    except InputError:
        if column.text().str.contains(r"\d").any() and not is_binary:
            raise
        return column.levels()
