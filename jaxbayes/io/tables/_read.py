"""Reads a table of any kind as named columns of text."""

import csv
import gzip
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io._columns import LINE
from jaxbayes.io._memory import check_memory
from jaxbayes.io.tables._cells import Rows, find_name, name_key
from jaxbayes.io.tables._header import find_header
from jaxbayes.io.tables._text_rows import decode, find_delimiter, split_rows
from jaxbayes.io.tables._typed_rows import parquet_rows, workbook_rows

# The least that a table takes in memory, as a multiple of its file.
_GROWTH = 4
_TOTALS = {"total", "totals", "grandtotal", "sum", "average", "mean", "overall"}


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by the line of the file that they are on.

    `names` leaves out the unnamed column of row numbers that pandas and R write.
    """

    cells: pd.DataFrame
    names: list[str]
    delimiter: str
    encoding_guessed: bool

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.cells.columns)

    def find(self, name: str) -> str:
        return find_name(name, list(self.cells.columns), "column")


def read_table(path: str, sheet: str | None = None) -> Table:
    """Its content tells a file's kind, whatever its name. "-" is standard input."""
    raw, delimiter, guessed = _read_bytes(path), ",", False
    workbook, parquet = raw.startswith(b"PK\x03\x04"), raw.startswith(b"PAR1") and b"\0" in raw
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls or a locked workbook. Save it as CSV or plain .xlsx.")
    if workbook:
        rows = workbook_rows(path, raw, sheet)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave --sheet out.")
    elif parquet:
        rows = parquet_rows(path, raw)
    else:
        text, guessed = decode(raw)
        try:
            delimiter = find_delimiter(text)
            rows = split_rows(text, delimiter)
        except csv.Error as error:
            raise InputError(f"{path} cannot be read as a table: {error}.") from error
    header_line = 1 if parquet else find_header(rows)
    names = rows[header_line] if header_line else []
    if not (rows := {line: row for line, row in rows.items() if line > header_line}):
        raise InputError(f"{path} has no rows of numbers.")
    if workbook or not names:
        names = names + [""] * (max(map(len, rows.values())) - len(names))
    for line, row in rows.items():
        if any(row[len(names) :]):
            raise InputError(
                f"Line {line} of {path} has {len(row)} fields, but the header on line "
                f"{header_line} has {len(names)}. Quote values that hold {delimiter!r}."
            )
    table = Table(*_named_cells(rows, names), delimiter, guessed)
    _warn_of_totals(table.cells)
    return table


def _warn_of_totals(cells: pd.DataFrame) -> None:
    """Under a column of names, such a row would pass for one more case."""
    for index, cell in enumerate(cells.iloc[-1]):
        if name_key(cell).rstrip(":") in _TOTALS and (cells.iloc[:, index] == cell).sum() == 1:
            warn(f"Line {cells.index[-1]} says {cell!r}. If it sums up the others, delete it.")


def _read_bytes(path: str) -> bytes:
    """Of a file or of standard input, decompressed if it is gzip."""

    def check(size: int) -> None:
        check_memory(_GROWTH * size, f"Reading {path}", "Give fewer rows or columns.")

    if path != "-":
        check(Path(path).stat().st_size)
    raw = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}).") from error
    check(len(raw))
    return raw


def _named_cells(rows: Rows, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The columns that are in use, and the names of those that are not row numbers."""
    padded = [(row + [""] * len(names))[: len(names)] for row in rows.values()]
    cells = pd.DataFrame(padded, index=pd.Index(list(rows), name=LINE), dtype=object)
    used = [i for i, name in enumerate(names) if name or (cells[i] != "").any()]
    labels = [str(names[i] or i + 1) for i in used]
    unnamed = used[:1] == [0] and names[0] in ("", "Unnamed: 0") and any(names[1:])
    counts_rows = unnamed and cells[0].str.fullmatch(r"\d+").all() and cells[0].is_unique
    return cells[used].set_axis(labels, axis=1), labels[int(counts_rows) :]
