"""Finds which of a table's first rows holds the names of its columns."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxbayes._errors import InputError, warn
from jaxbayes.io.tables._cells import Rows, has_a_value, is_missing, is_value, tidy
from jaxbayes.io.tables._dates import are_values, is_date
from jaxbayes.io.tables._numbers import as_quantity, is_number
from jaxbayes.io.tables._numeric_names import are_names
from jaxbayes.io.tables._text_rows import Comments

_LINES_LOOKED_AT = 200
_FAILED = re.compile(r"[+-]?inf(inity)?|#\S+[!?]", re.IGNORECASE)
_DIGITS = re.compile(r"\d+")


class Header(NamedTuple):
    """The data start below the line `end`. Without a header, there are no `names`.

    Where the names are in doubt, the columns answer to their `other_names` too.
    """

    end: int
    names: list[str]
    other_names: Sequence[str] = ()


def find_header(rows: Rows, comments: Comments, delimiter: str, given: int | None) -> Header:
    """`given` is its line, or 0 if there is none. None finds it."""
    top = dict(itertools.islice(rows.items(), _LINES_LOOKED_AT))
    line = _find_line(top) if given is None else given
    below = [row for later, row in rows.items() if later > line][:_LINES_LOOKED_AT]
    if not below:
        return Header(line, [])
    width = Counter(map(len, below)).most_common(1)[0][0]
    if line in rows:
        second = [] if given else _second_row(top, line)
        names = _over_their_columns(rows[line], below, width, delimiter)
        return Header(line + bool(second), names, second if len(second) == len(names) else [])
    if given and given not in comments:
        raise InputError(f"Line {given}, which --header names, is blank.")
    above = [n for n in comments if n < min(rows)] if given is None else [given] if given else []
    for number in reversed(above):
        if names := _names_in(comments[number], delimiter, width):
            return Header(number, names, [str(i + 1) for i in range(width)])
    if given:
        raise InputError(f"Line {given}, which --header names, does not have {width} names.")
    return Header(0, [])


def _find_line(top: Rows) -> int:
    """0 if there is no header. Titles have fewer cells than it has, or a blank row below."""
    top = _without_preamble(top)
    first = next((line for line, row in top.items() if _is_data(row)), None)
    above = {line: _filled(row) for line, row in top.items() if first is None or line < first}
    fullest = [line for line, count in above.items() if 0 < count == max(above.values())]
    found = max((line for line in fullest if line - 1 not in fullest), default=0)
    # A header may lack one name, over a column of row numbers.
    if first and (not found or _filled(top[first]) > above[found] + 1):
        below = [row for line, row in top.items() if line > first]
        if below and are_names(top[first], below, first):
            return first
    return found


def _is_data(row: list[str]) -> bool:
    """Also a row of nothing but dates and numbers with units, such as Jan 2024 and 85%."""
    return has_a_value(row) or all(as_quantity(cell) or is_date(cell) for cell in row)


def _filled(row: list[str]) -> int:
    """The number of its cells that are not missing."""
    return sum(not is_missing(cell) for cell in row)


def _without_preamble(top: Rows) -> Rows:
    """Drops lines such as "Exported,2024-01-31", if a wider header and wider data follow."""
    line = max(top, key=lambda line: _filled(top[line]), default=0)
    before = [row for i, row in top.items() if i < line]
    rest = {i: row for i, row in top.items() if i >= line}
    if not before or len(rest) < 2 or has_a_value(top[line]):
        return top
    wider = max(map(_filled, list(rest.values())[1:])) > max(map(_filled, before))
    only_notes = not any(has_a_value(row[:1]) for row in before if _filled(row) > 1)
    return rest if wider and only_notes else top


def _second_row(top: Rows, line: int) -> list[str]:
    """The row under the names if it is part of the header: units, other names, or a rule."""
    row, below = top.get(line + 1, []), [row for later, row in top.items() if later > line + 1]
    if len(row) < 2 or len(below) < 2 or any(map(as_quantity, row)) or _is_data(row):
        return []
    columns = [[c for other in below[:20] for c in other[i : i + 1]] for i in range(len(row))]
    if any(map(_belongs_among, row, columns)):
        return []
    over_values = [cell for cell, cells in zip(row, columns, strict=True) if are_values(cells)]
    # A dash is the unit of a pure number. NA marks a row of data.
    if any(over_values) and not any(is_missing(cell.strip("-") or "unit") for cell in over_values):
        warn(
            f"Line {line + 1} has no numbers, so it was taken as part of the header. If it has the "
            f"names, give --header {line + 1}. If it is a row of data, correct it."
        )
        return row
    return []


def _belongs_among(cell: str, column: list[str]) -> bool:
    """A failed calculation, such as inf or #DIV/0!, or a label like those below, as S1 over S2."""
    if are_values(column):
        return bool(_FAILED.fullmatch(cell))
    return not is_missing(cell) and _DIGITS.sub("0", cell) in {_DIGITS.sub("0", c) for c in column}


def _over_their_columns(
    names: list[str], below: list[list[str]], width: int, delimiter: str
) -> list[str]:
    """R's write.table has no name over its row names, and a comment's mark is no name."""
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    if any(len(row) != len(names) + 1 for row in below) or not any(row[-1] for row in below):
        return names
    firsts = [row[0] for row in below]
    # 1,5 under one name is more likely a decimal comma.
    may_be_decimals = delimiter == "," and all(row[-1].isdigit() for row in below)
    counted = firsts == [str(i + 1) for i in range(len(firsts))]
    named = not any(is_number(cell) or is_date(cell) for cell in firsts)
    whole = all(map(str.isdigit, firsts))
    if len(set(firsts)) < len(firsts) or (may_be_decimals and not (counted and names[1:])):
        return names
    return ["", *names] if named or whole else names


def _names_in(comment: str, delimiter: str, width: int) -> list[str]:
    """Those after the mark, as numpy.savetxt writes them. None unless each column has one."""
    for text in comment.lstrip("# "), comment:
        for pattern in r"\s+" if delimiter == " " else re.escape(delimiter), ",", r"\s\s+", r"\s+":
            names = [tidy(name).strip('"') for name in re.split(pattern, text)]
            if len(names) == width and not all(map(is_value, names)):
                return names
    return []
