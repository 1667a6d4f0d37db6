"""Reads a table of any kind as named columns."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io._columns import LINE
from jaxbayes.io.tables._arrow_text import Body, read_regular
from jaxbayes.io.tables._cells import Rows
from jaxbayes.io.tables._column import Column, as_cells
from jaxbayes.io.tables._content import PIECE, Content, in_utf8, open_content
from jaxbayes.io.tables._delimiters import find_delimiter
from jaxbayes.io.tables._header import Header, find_header
from jaxbayes.io.tables._layout import as_table
from jaxbayes.io.tables._numbers import Marks
from jaxbayes.io.tables._parquet import read_parquet
from jaxbayes.io.tables._table import Table
from jaxbayes.io.tables._text_rows import split_rows
from jaxbayes.io.tables._workbooks import read_sheet

# The layout of text is found from at most this many lines, and fewer if they are long.
_HEAD_LINES, _LEAST_HEAD_LINES = 1000, 20
_ROWS_FOR_TYPES = 100


class Reading(NamedTuple):
    """What is known of a file. What is None is found out. A `header` of 0 means none."""

    sheet: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None


def read_table(path: str, reading: Reading | None = None) -> Table:
    """Its content tells a file's kind, whatever its name. "-" is standard input."""
    content, reading = open_content(path), reading or Reading()
    start = content.read(4)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls or a locked workbook. Save it as CSV or plain .xlsx.")
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook(content, reading)
    if reading.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave --sheet out.")
    if start.startswith(b"PAR1") and b"\0" in content.read(PIECE):
        return _read_parquet(content, reading)
    return _read_text(content, reading)


def _read_parquet(content: Content, reading: Reading) -> Table:
    if reading.header not in (None, 1):
        raise InputError(f"{content.path} is Parquet, whose names are fixed. Leave --header out.")
    columns = read_parquet(content, Marks(decimal=reading.decimal))
    if not columns or columns[0].lines.empty:
        raise _no_rows(content)
    return as_table(columns, Header(1, [column.name for column in columns]))


def _read_workbook(content: Content, reading: Reading) -> Table:
    rows, numbers = read_sheet(content, reading.sheet)
    header = find_header(rows, {}, "\t", reading.header)
    columns = _columns_of(content, rows, header, Marks(decimal=reading.decimal))
    return as_table(columns, header, numbers=numbers)


def _read_text(content: Content, reading: Reading) -> Table:
    content, guessed = in_utf8(content, reading.encoding)
    if guessed:
        warn("The file is not UTF-8, so it was read as Windows-1252. --encoding names another.")
    head = _head(content, reading.header or 0)
    lines = list(_as_lines("".join(head)))
    marks = Marks(reading.delimiter or find_delimiter(lines, reading.decimal), reading.decimal)
    rows, comments = split_rows(lines, marks.delimiter)
    header = find_header(rows, comments, marks.delimiter, reading.header)
    columns = None
    if below := [line for line in rows if line > header.end][:_ROWS_FOR_TYPES]:
        marked = content.read(3) == codecs.BOM_UTF8
        offset = 3 * marked + sum(len(line.encode()) for line in head[: below[0] - 1])
        body = Body(content, offset, below[0], len(header.names or rows[below[0]]), marks)
        columns = read_regular(body, [rows[line] for line in below])
    if columns is None:
        rows, comments = split_rows(_as_lines(content.read().decode("utf-8-sig")), marks.delimiter)
        columns = _columns_of(content, rows, header, marks)
    return as_table(columns, header, comments)


def _head(content: Content, header: int) -> list[str]:
    """The first lines, with their own endings. Comments do not count towards the number."""
    lines, counted, size = [], 0, 0
    with io.TextIOWrapper(content.open(), "utf-8-sig", newline="") as file:
        for line in file:
            lines.append(line)
            if len(lines) > header and not line.startswith("# "):
                counted, size = counted + 1, size + len(line)
            if counted >= _HEAD_LINES or (counted >= _LEAST_HEAD_LINES and size > PIECE):
                break
    return lines


def _as_lines(text: str) -> Iterator[str]:
    """Whatever their endings, and without the marks with which old programs end a file."""
    return io.StringIO(text.rstrip("\x1a\0"), newline=None)


def _columns_of(content: Content, rows: Rows, header: Header, marks: Marks) -> list[Column]:
    """Those of the rows below the header, as yet unnamed. A short row ends in empty cells."""
    if not (rows := {line: row for line, row in rows.items() if line > header.end}):
        raise _no_rows(content)
    width = len(header.names) or max(map(len, rows.values()))
    for line, row in rows.items():
        if len(row) > width and any(row[width:]):
            commas = width == 1 and marks.delimiter == ","
            raise InputError(
                f"Line {line} of {content.path} has {len(row)} fields, but the header on line "
                f"{header.end} has {width}. Quote values that hold {marks.delimiter!r}, or give "
                + ("--decimal if they are numbers." if commas else "--delimiter or --header.")
            )
        row.extend([""] * (width - len(row)))
    lines = pd.Index(list(rows), name=LINE)
    each = ([row[i] for row in rows.values()] for i in range(width))
    return [Column("", lines, marks, partial(as_cells, text)) for text in each]


def _no_rows(content: Content) -> InputError:
    return InputError(f"{content.path} has no rows of numbers.")
