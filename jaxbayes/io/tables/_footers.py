"""Finds the rows that sum a table up, and the notes under it. Either would pass for a case."""

import math
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io.tables._cells import is_missing, is_value
from jaxbayes.io.tables._column import Column
from jaxbayes.io.tables._dates import are_values, is_date
from jaxbayes.io.tables._numbers import as_quantity, is_number
from jaxbayes.io.tables._table import Table

_LAST_ROWS, _FIRST_ROWS, _COLUMNS = 12, 3, 20
_SUMMARY = re.compile(
    r"(?:(?:grand|sub|overall|column)[- _]?)?"
    r"(?:tota(?:ls?|le|al|ux)|sum(?:me|ma)?|gesamt|mean|average|avg|median|overall|all|"
    r"mittelwert|moyenne|min(?:imum)?|max(?:imum)?|sd|std|st\.? ?dev|count|合計|合计|итого)"
    r"(?:[\s:.(].*)?",
    re.IGNORECASE,
)
# These may name a case, as SD does a state, unless they follow a total or a mean.
_WEAK = re.compile(r"all|m(?:in|ax)|sd|st|count|(?:mean|median|average|overall) \w", re.IGNORECASE)
_NOTE = re.compile(r"[^\W\d][^:]*:(?:\s|$)")
# A row is pointed out if one of data would match the sums or the means less often than this.
_CHANCE = 1e-4
# Columns may move together, so only this many count as evidence.
_TELLING = 3


def without_footer(table: Table) -> Table:
    """Rows that cannot be data are left out, and those in doubt stay. Each gets a warning."""
    columns, count = table.columns[:_COLUMNS], len(table.lines)
    tail = _rows(columns, np.arange(max(count - _LAST_ROWS, 0), count))
    of_values = [_holds_values(column) for column in columns]
    end = count
    while end - 1 in tail and end > 2 and _is_note(tail[end - 1], of_values):
        end -= 1
    first = _rows(columns, np.arange(min(_FIRST_ROWS, end)))
    labels = _labels(columns, first | {i: row for i, row in tail.items() if i < end})
    start = end
    while start - 1 in labels and start > 2:
        start -= 1
    numbers = _numbers(columns, tail, start)
    # A word among numbers or dates cannot be data either.
    if start < end and (of_values[labels[start][0]] or _sums_up(numbers, start, chance=1)):
        labels, end = {i: label for i, label in labels.items() if i < start}, start
    if end < count:
        lines, said = table.lines[end:], next(filter(None, tail[end]), "")
        which = f"Lines {lines[0]} to {lines[-1]} were" if len(lines) > 1 else "It was"
        warn(f"Line {lines[0]} says {said!r}. {which} left out, as notes or sums under the table.")
        table = table.rows(table.lines[:end])
    for row, (_, label) in labels.items():
        warn(f"Line {table.lines[row]} says {label!r}. If it sums up the others, delete it.")
    numbers = numbers or _numbers(table.columns[:_COLUMNS], tail, end)
    for row in range(max(end - 3, 3), end):
        if row not in labels and _sums_up(numbers, row):
            warn(
                f"Line {table.lines[row]} has the totals or the means of the rows above. If it is "
                "not a case of its own, delete it."
            )
            break
    return table


def _rows(columns: list[Column], positions: np.ndarray) -> dict[int, list[str]]:
    """Their cells by position, with "" for any that is missing."""
    cells = [_cells(column, positions) for column in columns]
    return dict(zip(positions.tolist(), map(list, zip(*cells, strict=True)), strict=True))


def _cells(column: Column, positions: np.ndarray) -> list[str]:
    """The text of a typed column is not worth another pass over the file."""
    some = column.take(positions)
    if some.typed is not None:
        return ["" if pd.isna(value) else str(value) for value in some.typed]
    return ["" if is_missing(cell) else cell for cell in some.text()]


def _holds_values(column: Column) -> bool:
    """Whether its first cells are numbers or dates."""
    return are_values(_cells(column, np.arange(min(len(column.lines) // 2 + 1, 10))))


def _is_note(row: list[str], of_values: list[bool]) -> bool:
    """Such as "Source: clinic", or any words alone in a column of numbers."""
    first, others = row[0], row[1:]
    if not first or is_value(first) or is_date(first):
        return False
    alone = not any(others)
    if alone and re.fullmatch(r"([-`=~_*])\1{2,}", first):  # A rule, or the fence of a code block
        return True
    if _NOTE.match(first) and not _SUMMARY.fullmatch(first):
        return of_values[0] or (alone and any(of_values))
    return alone and bool(others) and of_values[0]


def _labels(columns: list[Column], rows: dict[int, list[str]]) -> dict[int, tuple[int, str]]:
    """By row, the column and text of a word such as Total, if it is not a level of the column."""
    found: dict[int, tuple[int, str]] = {}
    for position, row in sorted(rows.items()):
        for i, cell in enumerate(row):
            if not _SUMMARY.fullmatch(cell) or (columns[i].text() == cell).sum() > 1:
                continue
            if position - 1 in found or not _WEAK.match(cell) or _holds_values(columns[i]):
                found.setdefault(position, (i, cell))
    return found


def _numbers(columns: list[Column], tail: dict[int, list[str]], last: int) -> list[np.ndarray]:
    """The columns that are numbers in every row, among those that end in some."""
    found = []
    for i, column in enumerate(columns):
        cells = [row[i] for position, row in tail.items() if position <= last and row[i]]
        if cells and all(is_number(cell) or as_quantity(cell) for cell in cells):
            with suppress(InputError):
                found.append(column.numbers().to_numpy())
    return found


def _sums_up(columns: list[np.ndarray], row: int, chance: float = _CHANCE) -> bool:
    """Whether nearly all numbers of the row are the sums, or else the means, of those above."""
    filled = [column for column in columns if np.isfinite(column[row])]
    each = [_chances(column[row], column[:row]) for column in filled]
    for chances in zip(*each, strict=True):
        matched = [one for one in chances if one is not None]
        if len(matched) >= 0.6 * len(filled) and math.prod(sorted(matched)[:_TELLING]) < chance:
            return True
    return False


def _chances(value: float, above: np.ndarray) -> tuple[float | None, ...]:
    """That one more value would be as near to the sum, and to the mean. None if it is not near."""
    with np.errstate(all="ignore"):
        if not np.isfinite(total := above.sum()):
            total = (above := above[np.isfinite(above)]).sum()
        if value == 0 or len(above) < 2 or not 0 < (sd := above[-1000:].std(ddof=1)) < np.inf:
            return None, None
        mean, step = total / len(above), _step(np.append(above[-20:], value))
        # A total of unrounded values differs from the total of those that are shown.
        slack = 0.0 if step == 1 else step * np.sqrt(len(above)) / 2

        def chance(target: float, error: float) -> float | None:
            if not abs(value - target) <= (error := error + 1e-9 * abs(target)):
                return None
            # The tails are heavy, as those of data may be.
            return float(min(error / sd / (1 + ((target - mean) / sd) ** 2), 0.99))

        return chance(total, step / 2 + slack), chance(mean, step / 2)


def _step(values: np.ndarray) -> float:
    """The last decimal place that they are written to."""
    return next((10.0**-d for d in range(12) if (values.round(d) == values).all()), 1e-12)
