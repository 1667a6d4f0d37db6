"""Finds the delimiter of a table from its first lines."""

import re
from collections import Counter

from jaxbayes._errors import warn
from jaxbayes.io.tables._cells import has_a_value, is_missing, is_value, tidy
from jaxbayes.io.tables._dates import is_date
from jaxbayes.io.tables._numbers import is_number

# The comma comes late, because files with other delimiters use it in numbers.
_DELIMITERS = "\t;|, "
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"((?:[^"]|"")*+)"(?![^\n\t;|, ])')
# Any that the text lacks would do.
_FOR_ONE_COLUMN = "\t"


def find_delimiter(head: list[str], decimal: str | None) -> str:
    """The first that splits the rows evenly, into values, and as it splits a header."""
    uncommented = [line for line in head if not tidy(line).startswith(("# ", "##"))] or head
    text = _QUOTED.sub(_stand_in, "".join(uncommented).removeprefix("\ufeff"))
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines or _is_one_column(lines, decimal):
        return _FOR_ONE_COLUMN
    merits = {
        mark: merit for mark in _DELIMITERS if mark in text and (merit := _merit(lines, mark))
    }
    found = max(merits, key=merits.__getitem__, default=",")
    if found == "," and decimal is None and _may_be_decimal_commas(lines):
        warn("Each line was read as two whole numbers. If it is one number, give --decimal ,")
    return found


def _stand_in(quoted: re.Match[str]) -> str:
    """What a quoted cell holds is no evidence for a delimiter."""
    return '"0"' if is_value(quoted[1].strip()) else '"a"'


def _merit(lines: list[str], delimiter: str) -> tuple[bool, ...] | None:
    """None if it does not split most rows."""
    split = (line.split() if delimiter == " " else line.split(delimiter) for line in lines)
    rows = [[cell.strip(' "') for cell in row] for row in split]
    with_digits = [row for line, row in zip(lines, rows, strict=True) if re.search(r"\d", line)]
    body = with_digits if 4 * len(with_digits) > len(rows) else rows
    width, count = Counter(map(len, body[-len(body) * 3 // 4 :])).most_common(1)[0]
    with_values = list(map(has_a_value, rows))
    has_values = 2 * sum(with_values) >= len(body)
    if width == 1 or (delimiter == " " and not (has_values and _spaces_part_cells(body[-1]))):
        return None
    above = rows[: with_values.index(True) + 1] if has_values else rows[:1]
    # R leaves out the name over its row names.
    widths = {width, max(width - 1, 2)}
    has_header = any(len(row) in widths and not is_value(row[-1][:1]) for row in above)
    return has_values, has_header, count >= 0.6 * len(body)


def _spaces_part_cells(row: list[str]) -> bool:
    """They do not in 2024-01-31 12:00, or in Jan 2024."""
    line = " ".join(row)
    return not re.search(r"\d:\d", line) and not is_date(line)


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas are within numbers, given the decimal mark."""
    if decimal is None:
        return False
    numbers = [is_number(line, decimal) or is_missing(line) for line in map(tidy, lines)]
    start = numbers.index(True) if any(numbers) else len(lines)
    if not all(numbers[start:]) or not any("," in line for line in lines[start:]):
        return False
    # "Weight, kg" is one name, and "x,y" is two.
    return not re.search(r",\S", lines[start - 1]) if start else decimal == ","


def _may_be_decimal_commas(lines: list[str]) -> bool:
    """Pairs under no names, or under "Weight, kg", unless their first numbers rise as x does."""
    body = lines[1:] if ", " in lines[0] else lines
    pairs = [re.fullmatch(r"(-?\d{1,18})(,\d+)?", line.strip()) for line in body]
    if not all(pairs) or not any(pair and pair[2] for pair in pairs):
        return False
    firsts = [int(pair[1]) for pair in pairs if pair]
    return firsts != sorted(set(firsts))
