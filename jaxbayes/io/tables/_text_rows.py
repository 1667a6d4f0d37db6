"""Splits delimited text into rows, line by line."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jaxbayes._errors import InputError
from jaxbayes.io.tables._cells import Rows, has_a_value, is_missing, tidy

# The text of each comment by its line, and "" for each line that only continues a row.
Comments = dict[int, str]


def split_rows(lines: Iterable[str], delimiter: str) -> tuple[Rows, Comments]:
    """The rows that are not blank, each by the line that it starts on, and the comments."""
    rows: Rows = {}
    comments: Comments = {}
    # The lines of the row that the reader is in.
    taken: dict[int, str] = {}

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            if "#" in line and not taken and _is_comment(tidy(line), delimiter, not rows):
                comments[number] = tidy(line)
            else:
                taken[number] = line
                yield line.strip() + "\n" if delimiter == " " else line

    with _any_field_size():
        for cells in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            number, row = next(iter(taken)), list(map(tidy, cells))
            if len(taken) > 1:
                _check_no_rows_in_quotes(taken, len(row), delimiter)
                comments |= dict.fromkeys(list(taken)[1:], "")
            if row and row[0].startswith("# ") and not has_a_value(row[1:]):
                comments[number] = delimiter.join(row)
            elif any(row):
                rows[number] = row
            taken.clear()
    return rows, comments


def _is_comment(line: str, delimiter: str, at_top: bool) -> bool:
    """Unlike #N/A, the label #12, or # as the name of a column."""
    first, *others = line.split(delimiter)
    if not first.startswith("#") or is_missing(first):
        return False
    if at_top and re.match(r"#+ *[^ \d]" if delimiter == " " else r"#[# ]+[^ \d]", first):
        return True
    if delimiter == " " or not others:
        return not first.strip("#") or first.startswith("# ")
    return first.startswith("# ") and not has_a_value(list(map(tidy, others)))


def _check_no_rows_in_quotes(lines: dict[int, str], width: int, delimiter: str) -> None:
    """A note may run over several lines, but those do not look like rows of the table."""
    first, *later = (line.strip().split(delimiter) for line in lines.values() if line.strip())
    like_rows = [len(row) >= width and has_a_value([c.strip(' "') for c in row]) for row in later]
    if len(first) >= width and 2 * sum(like_rows) > len(later):
        raise InputError(
            f"Line {min(lines)} opens a quote, which takes in the rows down to line {max(lines)}. "
            "Close the quote or delete it."
        )


@contextmanager
def _any_field_size() -> Iterator[None]:
    """The limit is the whole process's, so it is put back."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)
