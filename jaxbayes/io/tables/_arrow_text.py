"""Reads the rows of delimited text with pyarrow, if they are regular: one to a line, all as wide.

The columns then read as they would line by line. Anything else is left to `split_rows`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxbayes._errors import InputError
from jaxbayes.io._columns import LINE
from jaxbayes.io._threads import in_threads
from jaxbayes.io.tables._arrow_cells import MISSING_SPELLINGS, plain_mark
from jaxbayes.io.tables._column import Column
from jaxbayes.io.tables._content import Content
from jaxbayes.io.tables._numbers import Marks
from jaxbayes.io.tables._text_rows import split_rows

# pyarrow has a cost for each column of each piece, so the pieces of a wide table are larger.
_PIECE_PER_COLUMN, _LEAST_PIECE, _LARGEST_PIECE = 2**13, 2**20, 2**26


class _Irregular(Exception):
    """The text needs to be read line by line."""


@dataclass(frozen=True)
class Body:
    """The part of a file below its header, which starts at a byte `offset`, on `first_line`."""

    content: Content
    offset: int
    first_line: int
    width: int
    marks: Marks


def read_regular(body: Body, first_rows: list[list[str]]) -> list[Column] | None:
    """The columns, as yet unnamed. Those that `first_rows` show as plain numbers are typed."""
    if not body.marks.delimiter.isascii() or any(len(row) != body.width for row in first_rows):
        return None
    found = [plain_mark(cells, body.marks) for cells in zip(*first_rows, strict=True)]
    # pyarrow takes one decimal mark for the whole file.
    decimal = "," if found.count(",") > found.count(".") else "."
    kinds = {decimal: pa.float64(), "": pa.int64()}
    typed = {i: kinds[mark] for i, mark in enumerate(found) if mark in kinds}
    for types in [typed, {}] if typed else [typed]:
        try:
            return _read_columns(body, types, decimal)
        except pa.ArrowInvalid:
            continue
        except _Irregular:
            break
    return None


def _read_columns(body: Body, typed: dict[int, pa.DataType], decimal: str) -> list[Column]:
    # A bytearray grows in place, where joining pieces would hold the numbers twice.
    numbers = {i: bytearray() for i in typed}
    text: dict[int, list[pa.Array]] = {i: [] for i in range(body.width) if i not in typed}
    kept = []
    for piece, table in _tables(body, typed, decimal):
        kept.append(_not_blank(piece, table, body.marks.delimiter))
        for i, column in enumerate(table.columns):
            if i in text:
                text[i] += column.chunks
                continue
            values = np.asarray(column.to_numpy(), float)
            if len(values) - np.count_nonzero(np.isfinite(values)) > column.null_count:
                raise pa.ArrowInvalid("pyarrow reads inf and -nan as numbers")
            numbers[i] += values.data
    if not (is_kept := np.concatenate(kept)).any():
        raise _Irregular
    rows = slice(None) if is_kept.all() else is_kept
    lines = pd.RangeIndex(body.first_line, body.first_line + len(is_kept), name=LINE)[rows]

    def column_at(i: int) -> Column:
        if i in text:
            return Column("", lines, body.marks, partial(_joined, text[i], is_kept))
        values = pd.Series(np.frombuffer(numbers[i])[rows], copy=False)
        return Column("", lines, body.marks, partial(_read_again, body, i, is_kept), values)

    return list(map(column_at, range(body.width)))


def _read_again(body: Body, position: int, is_kept: np.ndarray) -> pa.ChunkedArray:
    """The text of a column that was read as numbers."""
    changed = InputError(f"{body.content.path} changed while it was being read. Try again.")
    try:
        chunks = [
            c for _, table in _tables(body, {}, only=position) for c in table.column(0).chunks
        ]
    except (_Irregular, pa.ArrowInvalid) as error:
        raise changed from error
    if sum(map(len, chunks)) != len(is_kept):
        raise changed
    return _joined(chunks, is_kept)


def _joined(chunks: list[pa.Array], is_kept: np.ndarray) -> pa.ChunkedArray:
    values = pa.chunked_array(chunks)
    return values if is_kept.all() else values.filter(is_kept)


def _tables(
    body: Body, typed: dict[int, pa.DataType], decimal: str = ".", only: int | None = None
) -> Iterator[tuple[bytes, pa.Table]]:
    """Each piece of the text with its rows. Pieces bound the memory that parsing takes."""
    names, delimiter = [str(i) for i in range(body.width)], body.marks.delimiter
    parsing = pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
    converting = pyarrow.csv.ConvertOptions(
        check_utf8=False,
        column_types={n: typed.get(i, pa.string()) for i, n in enumerate(names)},
        decimal_point=decimal,
        null_values=MISSING_SPELLINGS,
        include_columns=[] if only is None else [names[only]],
    )
    has_integers = pa.int64() in typed.values()

    def parse(piece: bytes) -> tuple[bytes, pa.Table]:
        piece += b"" if piece.endswith(b"\n") else b"\n"
        if len(piece) >= 2**31 - 1 or not _splits_alike(piece, delimiter.encode()):
            raise _Irregular
        if has_integers and any(x in piece and b"0" + x in piece for x in (b"x", b"X")):
            raise pa.ArrowInvalid("pyarrow reads 0x10 as a whole number")
        reading = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(piece) + 1, column_names=names
        )
        table = pyarrow.csv.read_csv(pa.BufferReader(piece), reading, parsing, converting)
        # A quote that is open at the end of a line joins it to the next.
        if b'"' in piece and (len(table) != _count(piece, b"\n") or _ends_in_quotes(table)):
            raise _Irregular
        return piece, table

    size = min(max(_LEAST_PIECE, _PIECE_PER_COLUMN * body.width), _LARGEST_PIECE)
    return in_threads(parse, body.content.pieces(body.offset, size))


def _count(piece: bytes, byte: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord(byte)))


def _ends_in_quotes(table: pa.Table) -> bool:
    last = table.column(table.num_columns - 1)[-1].as_py()
    return isinstance(last, str) and "\n" in last


def _splits_alike(piece: bytes, delimiter: bytes) -> bool:
    """Whether pyarrow finds the cells that `split_rows` would."""
    if b"\0" in piece or b"\x1a" in piece or (b"\xef" in piece and b"\xef\xbb\xbf" in piece):
        return False
    if b"\r" in piece:
        codes = np.frombuffer(piece, np.uint8)
        if (codes[np.flatnonzero(codes == ord("\r")) + 1] != ord("\n")).any():
            return False
    if b"#" in piece and re.search(rb'\n[ \t"]*#', b"\n" + piece):
        return False
    if delimiter == b" ":
        # One space parts each two cells, and none is at the end of a line.
        codes = np.frombuffer(b"\n" + piece, np.uint8)
        spaces, blanks = codes == ord(" "), codes <= ord(" ")
        uneven = (spaces[1:] & blanks[:-1]).any() or (spaces[:-1] & blanks[1:]).any()
        return piece.isascii() and b"\t" not in piece and not uneven
    # pyarrow sees no quote that follows a space.
    spaced_quote = rb"[\n" + re.escape(delimiter) + rb'] +"'
    return not (b'"' in piece and b' "' in piece and re.search(spaced_quote, b"\n" + piece))


def _not_blank(piece: bytes, table: pa.Table, delimiter: str) -> np.ndarray:
    """For each row. Only one with no number or word needs a look at its line."""
    kept = np.zeros(len(table), bool)
    for column in sorted(table.columns, key=lambda column: column.type == pa.string()):
        if column.type == pa.string():
            kept |= pc.utf8_is_alnum(pc.utf8_slice_codeunits(column, 0, 1)).to_numpy()
        else:
            kept |= column.is_valid().to_numpy()
        if kept.all():
            return kept
    starts = np.flatnonzero(np.frombuffer(b"\n" + piece, np.uint8) == ord("\n"))
    in_doubt = np.flatnonzero(~kept)
    lines = (piece[starts[i] : starts[i + 1]].decode() for i in in_doubt)
    rows, comments = split_rows(lines, delimiter)
    if comments:
        raise _Irregular
    kept[in_doubt[np.array(list(rows), int) - 1]] = True
    return kept
