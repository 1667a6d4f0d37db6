"""Reads a column of text in one step, with pyarrow, if every cell is plain.

Each function gives None for a column that needs a closer look, and otherwise what the reading
cell by cell would give.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxbayes.io.tables._cells import MISSING, is_missing
from jaxbayes.io.tables._dates import may_be_dotted_months
from jaxbayes.io.tables._numbers import Marks, is_number

MISSING_SPELLINGS = sorted(
    {spell(mark) for mark in MISSING for spell in (str, str.upper, str.title)} | {"NaN", "NaT"}
)
_SAMPLED = 100
_PLAIN = {"": re.compile("-?[0-9]{1,15}")} | {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
    for mark in ".,"
}


def plain_mark(cells: Sequence[str], marks: Marks) -> str | None:
    """The decimal mark of a column that starts with these cells, if they are plain numbers.

    It is "" for whole numbers in a file where a point or a comma further down would be in doubt.
    """
    filled = [cell for cell in cells if not is_missing(cell)]
    if not filled or may_be_dotted_months(filled):
        return None
    for mark, other in ".,", ",.":
        if marks.decimal == other or not all(map(_PLAIN[mark].fullmatch, filled)):
            continue
        is_known = marks.decimal == mark or (mark == "." and marks.point_is_decimal)
        if is_known or not all(is_number(cell, other) for cell in filled):
            return mark
    return "" if all(map(_PLAIN[""].fullmatch, filled)) else None


def plain_numbers(text: pa.ChunkedArray, marks: Marks) -> np.ndarray | None:
    """With no thousands separators, and a decimal mark that is in no doubt."""
    if (mark := plain_mark(_first_cells(text), marks)) is None:
        return None
    text = _with_nulls(text)
    if mark != "." and pc.any(pc.match_substring(text, ".")).as_py():
        return None
    numbers = _cast(pc.replace_substring(text, ",", ".") if mark == "," else text, pa.float64())
    # pyarrow reads inf and -nan as numbers.
    return (
        None if numbers is None or not pc.all(pc.is_finite(numbers)).as_py() else numbers.to_numpy()
    )


def iso_dates(text: pa.ChunkedArray) -> pd.DatetimeIndex | None:
    """Dates with several offsets go to UTC."""
    first = _first_cells(text)
    if not first or not re.match(r"\d{4}-\d\d-\d\d", first[0]):
        return None
    text, zone = _with_nulls(text), re.search(r":\d\d(?:\.\d+)?(Z|[-+]\d\d:\d\d)$", first[0])
    if (dates := _cast(text, pa.timestamp("us", "UTC" if zone else None))) is None:
        return None
    found = pd.DatetimeIndex(dates.to_pandas())
    if zone and pc.all(pc.ends_with(text, zone[1])).as_py():
        return found.tz_convert(pd.Timestamp(first[0]).tz)
    return found


def plain_labels(text: pa.ChunkedArray) -> pd.api.extensions.ExtensionArray | None:
    """In ASCII with no spaces, no letter in both cases, and none missing."""
    # pandas would join the chunks anew for each group of rows that is taken.
    labels = text.cast(pa.large_string()).combine_chunks()
    # This buffer holds every cell's characters, end to end.
    joined = bytes(labels.buffers()[2] or b" ")
    codes = np.frombuffer(joined, np.uint8)
    if codes.min() <= ord(" ") or codes.max() > ord("~"):
        return None
    if any(
        letter in joined and letter ^ 0x20 in joined for letter in range(ord("A"), ord("Z") + 1)
    ):
        return None
    if pc.any(pc.is_in(pc.ascii_lower(labels), pa.array(MISSING, labels.type))).as_py():
        return None
    return pd.arrays.ArrowStringArray(pa.chunked_array([labels]))


def _first_cells(text: pa.ChunkedArray) -> list[str]:
    return [cell for cell in text[:_SAMPLED].to_pylist() if not is_missing(cell)]


def _with_nulls(text: pa.ChunkedArray) -> pa.ChunkedArray:
    longest = max(map(len, MISSING_SPELLINGS))
    if pc.min(pc.binary_length(text)).as_py() > longest:
        return text
    missing = pc.is_in(text, pa.array(MISSING_SPELLINGS, text.type))
    return pc.if_else(missing, None, text) if pc.any(missing).as_py() else text


def _cast(text: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    try:
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
