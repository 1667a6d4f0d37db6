"""Tells a header whose names are numbers, such as 0,1,2 or id,2019,2020, from a row of data."""

import itertools
import re

from jaxbayes._errors import warn
from jaxbayes.io.tables._cells import is_missing, is_value
from jaxbayes.io.tables._dates import is_date
from jaxbayes.io.tables._numbers import is_number, read_number

_COLUMNS_LOOKED_AT = 50
_YEARS = range(1600, 2200)


def are_names(row: list[str], below: list[list[str]], line: int) -> bool:
    """Either answer may be wrong, so a warning names the flag that overrules it."""
    row = row[:_COLUMNS_LOOKED_AT]
    columns = [
        [other[i] for other in below if other[i:] and not is_missing(other[i])]
        for i in range(len(row))
    ]
    numbers = [cell for cell in row if is_value(cell)]
    # pandas names columns 0, 1, 2, and gives its index no name.
    from_pandas = row[not row[0] :] == [str(i) for i in range(len(numbers))]
    is_pattern = from_pandas or _is_sequence(numbers)
    # The curve that starts at 0,1 has no header.
    starts_x = len(row) > 1 and _rises([row[0], *columns[0]])
    if (
        (from_pandas and (not row[0] or (len(row) > 2 and not starts_x)))
        or (is_pattern and not starts_x and all(map(_stands_out, row, columns)))
        or any(map(_is_name_over_numbers, row, columns))
    ):
        warn(
            f"Line {line} was taken as the header, although it has numbers or dates for names. "
            "If it is data, give --header none."
        )
        return True
    counts_rows = columns[0][:2] == ["1", "2"] and row[0] == "0"
    if (from_pandas or (is_pattern and len(numbers) > 2)) and not (starts_x and counts_rows):
        warn(f"Line {line} was taken as data. If it names the columns, give --header {line}.")
    return False


def _rises(cells: list[str]) -> bool:
    """Not if one is written as 1.0 under a plain 0, which shows that the first is unlike them."""
    values = [read_number(cell, ".") for cell in cells]
    rises = len(values) > 2 and all(a < b for a, b in itertools.pairwise(values))
    return rises and not any(cell.endswith(".0") for cell in cells)


def _is_name_over_numbers(cell: str, column: list[str]) -> bool:
    """A word, or a date."""
    is_name = not is_missing(cell) and (cell.isidentifier() or is_date(cell))
    if not is_name or (is_number(cell) and is_value(cell)):
        return False
    return 2 * sum(map(is_value if cell.isidentifier() else is_number, column)) > len(column)


def _is_sequence(cells: list[str]) -> bool:
    """Rising years, or whole numbers in even steps."""
    if not cells or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    numbers = list(map(int, cells))
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    if all(number in _YEARS for number in numbers):
        return all(step > 0 for step in steps)
    return len(steps) == 1 and min(steps) > 0 and (len(numbers) > 2 or numbers == [1, 2])


def _stands_out(cell: str, column: list[str]) -> bool:
    """Whether a whole number is unlike those under it, in how it is written or in size."""
    if not is_value(cell):
        return True
    if len(column) < 3:
        return False
    if all(re.search(r"[.,]\d", other) or not is_value(other) for other in column):
        return True
    values = [read_number(other, ".") for other in column if is_number(other, ".")]
    if not values:
        return True
    low, high = min(values), max(values)
    return not low - 2 * (high - low) <= int(cell) <= high + 2 * (high - low)
