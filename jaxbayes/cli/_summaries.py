"""Reads the z-scores and the correlations that `select --correlations` takes."""

from typing import Any

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.cli._columns import as_frame
from jaxbayes.cli._reading import read_given_table
from jaxbayes.io.tables._cells import name_key
from jaxbayes.io.tables._numbers import read_number
from jaxbayes.io.tables._table import Table


def read_summaries(given: dict[str, Any]) -> tuple[pd.Series, pd.DataFrame]:
    """Rows are matched to the matrix's header by name if they have names, and else by position."""
    table, matrix = read_given_table(given), _read_matrix(given)
    usual = next((name for name in table.names if name.casefold() == "z"), table.names[-1])
    column = table.find(given.get("z", usual))
    z = table[column].numbers()
    if z.isna().any():
        raise InputError(
            f"{column!r} is missing at line {z.isna().idxmax()}. Leave that row out, and its "
            "column out of the correlations."
        )
    if found := _find_labels(table, list(matrix.columns), [column]):
        labels = table[found].text().tolist()
        spellings = {name_key(label): label for label in labels}
        names = [name if name in labels else spellings.get(name_key(name), name) for name in matrix]
        return z.set_axis(labels), matrix.set_axis(names, axis=1)
    first = table[table.names[0]].numbers_or_levels()
    if first.dtype.kind != "f":
        raise InputError(
            f"The names in {table.names[0]!r}, such as {first.iloc[0]!r}, are not in the header "
            f"of {given['correlations']}. Give the two files the same names."
        )
    return z.reset_index(drop=True), matrix


def _read_matrix(given: dict[str, Any]) -> pd.DataFrame:
    """With the columns in the order of the rows, if those have names."""
    shared = {name: value for name, value in given.items() if name not in ("sheet", "header")}
    table = read_given_table(shared | {"file": given["correlations"]})
    spare = len(table.names) - len(table.lines)
    try:
        if spare and (found := _find_labels(table, table.names, [])):
            names = [table.find(label) for label in table[found].text()]
        else:
            names = table.names[spare == 1 :]
        return as_frame([table[name].numbers() for name in names], table)
    except InputError as error:
        raise InputError(f"In {given['correlations']}: {error}") from error


def _find_labels(table: Table, names: list[str], other_than: list[str]) -> str | None:
    """The first column in which most cells are different ones of these names."""
    keys = set(map(name_key, names))
    numbers = {read_number(name, ".") for name in names}
    for column in table.names:
        # The first numbers rule out nearly every column of a large matrix, without its text.
        typed = table[column].typed
        if column in other_than or (typed is not None and numbers.isdisjoint(typed[:3])):
            continue
        if 2 * len(keys & set(map(name_key, table[column].text()))) > len(table.lines):
            return column
    return None
