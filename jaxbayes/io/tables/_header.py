"""Finds which of a table's rows holds the names of its columns."""

import itertools

from jaxbayes._errors import warn
from jaxbayes.io.tables._cells import MISSING, Rows, has_a_value

_LINES_LOOKED_AT = 200


def find_header(rows: Rows) -> int:
    """Its line, or 0 if there is none. Titles have fewer cells, or a blank row below."""
    top = _without_preamble(dict(itertools.islice(rows.items(), _LINES_LOOKED_AT)))
    first = next((line for line, row in top.items() if has_a_value(row)), None)
    above = {line: _filled(row) for line, row in top.items() if first is None or line < first}
    fullest = [line for line, count in above.items() if 0 < count == max(above.values())]
    found = max((line for line in fullest if line - 1 not in fullest), default=0)
    # A header may lack one name, over a column of row numbers.
    if first and _filled(top[first]) > above.get(found, 0) + 1 and _names_numbers(top, first):
        warn(f"Line {first} was taken as the header, although some of its names are numbers.")
        return first
    return found


def _filled(row: list[str]) -> int:
    """The number of its cells that are not missing."""
    return sum(cell.casefold() not in MISSING for cell in row)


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


def _names_numbers(top: Rows, line: int) -> bool:
    """Whether a row such as "y,2019,2020" is a header: one of its words stands over numbers."""
    below = [row for later, row in top.items() if later > line]
    return any(
        cell.casefold() not in MISSING
        and cell.isidentifier()
        and 2 * sum(has_a_value(row[i : i + 1]) for row in below) > len(below)
        for i, cell in enumerate(top[line])
    )
