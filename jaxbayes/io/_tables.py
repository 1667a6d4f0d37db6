"""Reads a delimited text file as people save it: finds its encoding, delimiter and header."""

import codecs
import csv
import difflib
import gzip
import io
import re
import sys
import unicodedata
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.io._cells import MISSING

Rows = dict[int, list[str]]

_LOOKS_LIKE_A_VALUE = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/'+\-eETZ]*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    """Cells as text, indexed by the line of the file that they are on."""

    cells: pd.DataFrame
    delimiter: str
    encoding_guessed: bool

    def find(self, name: str) -> str:
        """The column of this name; failing that, the one that differs in case or spaces alone."""
        names = list(self.cells.columns)
        matches = [n for n in names if n == name] or [n for n in names if _key(n) == _key(name)]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {name!r}. Rename all but one.")
        if not matches:
            near = difflib.get_close_matches(name, names) or names[:20]
            raise InputError(f"No column is named {name!r}. Try {', '.join(map(repr, near))}.")
        return matches[0]


def read_table(path: str) -> Table:
    """Read a file, gzipped or not; "-" is standard input."""
    raw = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    text, guessed = _decode(path, raw)
    try:
        delimiter, rows = _split(text)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from error
    first_data = next((line for line, row in rows.items() if _has_a_value(row)), None)
    if first_data is None:
        raise InputError(f"{path} has no rows of numbers.")
    header_line = _header_line({line: row for line, row in rows.items() if line < first_data})
    if header_line is None:
        names = [""] * max(map(len, rows.values()))
    else:
        names = rows[header_line]
        rows = {line: row for line, row in rows.items() if line > header_line}
    for line, row in rows.items():
        if any(row[len(names) :]):
            raise InputError(
                f"Line {line} of {path} has {len(row)} fields, but the header on line "
                f"{header_line} has {len(names)}. Quote values that hold {delimiter!r}."
            )
    padded = [(row + [""] * len(names))[: len(names)] for row in rows.values()]
    cells = pd.DataFrame(padded, index=list(rows), dtype=object)
    used = [i for i, name in enumerate(names) if name or (cells[i] != "").any()]
    cells = cells[used].set_axis([names[i] or str(i + 1) for i in used], axis=1)
    return Table(cells, delimiter, guessed)


def _decode(path: str, raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}).") from error
    if raw.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, zip or Parquet file. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess can only garble words.
        # Escaping the bytes that this one lacks keeps different words different.
        text, guessed = raw.decode("cp1252", errors="backslashreplace"), True
    return unicodedata.normalize("NFC", text.rstrip("\x1a\x00")), guessed


def _split(text: str) -> tuple[str, Rows]:
    """The comma comes late, because files with other delimiters use it in numbers."""
    has_times = re.search(r"\d:\d", text)
    for delimiter in "\t;|," if has_times else "\t;|, ":
        rows = _rows(text, delimiter)
        widths = Counter(len(row) for row in rows.values() if _has_a_value(row))
        if widths and widths.most_common(1)[0][0] > 1:
            return delimiter, rows
    return ",", _rows(text, ",")


def _rows(text: str, delimiter: str) -> Rows:
    """The rows that are neither blank nor comments."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (line.strip() if delimiter == " " else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    stripped = (
        (reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in r]) for r in reader
    )
    return {
        line: row
        for line, row in stripped
        if any(row) and not (row[0].startswith("# ") and not _has_a_value(row[1:]))
    }


def _has_a_value(row: list[str]) -> bool:
    return any(_LOOKS_LIKE_A_VALUE.fullmatch(cell) for cell in row)


def _header_line(leading: Rows) -> int | None:
    """Of the rows above the data, the fullest. Titles have fewer cells, or a blank row below."""
    filled = {
        line: sum(cell.casefold() not in MISSING for cell in row) for line, row in leading.items()
    }
    fullest = [line for line, count in filled.items() if 0 < count == max(filled.values())]
    return max((line for line in fullest if line - 1 not in fullest), default=None)


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
