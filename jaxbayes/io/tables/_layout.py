"""Makes a table of a file's columns: names them, and tells the data from what surrounds them."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io._columns import LINE
from jaxbayes.io.tables._cells import name_key
from jaxbayes.io.tables._column import Column
from jaxbayes.io.tables._footers import without_footer
from jaxbayes.io.tables._header import Header
from jaxbayes.io.tables._table import Table

_MOST_STRAY_CELLS = 3


def as_table(
    columns: list[Column],
    header: Header,
    skipped: Collection[int] = (),
    numbers: Sequence[int] = (),
) -> Table:
    """A column with no name goes by its number.

    Args:
        skipped: The lines that are neither rows nor blank.
        numbers: Of the columns in the file, if some were left out.
    """
    names = header.names or [""] * len(columns)
    numbered = zip(numbers or range(1, len(names) + 1), names, columns, strict=True)
    used = {
        number: replace(column, name=str(name or number))
        for number, name, column in numbered
        if name or column.typed is not None or (column.text() != "").any()
    }
    table = without_footer(_without_strays(used, set(names)))
    unnamed = names[0] in ("", "Unnamed: 0") and any(names[1:]) and min(used) == [*numbers, 1][0]
    table = replace(
        table,
        names=table.all_names[unnamed and _counts_rows(table.columns[0]) :],
        other_names=_other_names(header),
        advice="" if header.names else "No header was found. --header gives its line.",
    )
    return _with_gaps(table, header, skipped)


def _other_names(header: Header) -> dict[str, str]:
    """Those that belong to one column alone, unlike a unit that two share."""
    keys = list(map(name_key, header.other_names))
    counts = Counter(keys)
    return {key: name for key, name in zip(keys, header.names, strict=False) if counts[key] == 1}


def _without_strays(columns: dict[int, Column], names: set[str]) -> Table:
    """Leaves out a few cells that empty columns part from the table, and rows of those alone."""
    last, kept, stray_lines = min(columns) - 1, [], set()
    for number, column in columns.items():
        if number > last + 1 and _is_stray(column, column.name in names):
            stray_lines.update(lines := column.lines[column.is_filled()])
            where = f", on line {lines[0]}," if len(lines) else ""
            warn(f"Column {column.name!r}{where} stands apart from the table, and was left out.")
        else:
            last = number
            kept.append(column)
    table = Table(kept, [])
    if stray_lines:
        filled = np.any([column.is_filled() for column in kept], axis=0)
        if filled.any():
            return table.rows(table.lines[filled | ~table.lines.isin(stray_lines)])
    return table


def _is_stray(column: Column, is_named: bool) -> bool:
    most = 0 if is_named else min(_MOST_STRAY_CELLS, len(column.lines) // 4)
    return bool(column.is_filled().sum() <= most)


def _counts_rows(column: Column) -> bool:
    """As the index of pandas and the row names of R do."""
    with suppress(InputError):
        numbers = column.numbers().to_numpy()
        whole = bool(((numbers >= 0) & (numbers == numbers.round())).all())
        return whole and (bool((np.diff(numbers) > 0).all()) or pd.Index(numbers).is_unique)
    return False


def _with_gaps(table: Table, header: Header, skipped: Collection[int]) -> Table:
    """In a table of one column, a blank line is a missing value."""
    lines, alone = table.lines, len(table.columns) == 1
    first = header.end + 1 if alone and header.names else lines[0]
    if lines[-1] - first + 1 == len(lines):
        return table
    if len(lines) > 1 and np.diff(lines).min() > 1:  # The file is double-spaced.
        return table
    is_gap = np.ones(lines[-1] + 1, bool)
    is_gap[:first] = is_gap[lines] = False
    is_gap[[line for line in skipped if line < len(is_gap)]] = False
    gaps = np.flatnonzero(is_gap)
    if not alone:
        return replace(table, gaps=gaps)
    every = pd.Index(np.sort(np.concatenate([lines, gaps])), name=LINE)
    return replace(table, columns=[table.columns[0].padded(every)])
