"""Tables as CSV and JSON, a column at a time, since pandas and `json` are slow on many rows."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

_BLOCK_ROWS = 2**15
_NEEDS_QUOTES = re.compile('[,"\r\n]')


def csv_text(table: pd.DataFrame) -> str:
    """What `to_csv` gives, with no index."""
    # Dates take the one form that suits their whole column.
    columns = [a if _is_plain(a) else a.astype(str).where(a.notna(), "") for _, a in table.items()]
    # A row of one empty cell would be a blank line.
    blank = '""' * (len(columns) == 1)
    header = ",".join(_quoted(str(name)) for name in table.columns)
    blocks = _blocks(columns, blank, lambda cell: _quoted(str(cell)) or blank)
    return "\n".join([header, *("\n".join(map(",".join, rows)) for rows in blocks), ""])


def json_text(table: pd.DataFrame) -> str:
    """A list of rows with an indent of 2. A missing value is null, and a date is ISO text."""
    keys = (json.dumps(str(name)).replace("%", "%%") for name in table.columns)
    row = "  {\n" + ",\n".join(f"    {key}: %s" for key in keys) + "\n  }"
    encode = json.JSONEncoder(default=lambda moment: moment.isoformat()).encode
    blocks = _blocks([column for _, column in table.items()], "null", encode)
    body = ",\n".join(",\n".join(map(row.__mod__, rows)) for rows in blocks)
    return f"[\n{body}\n]" if body else "[]"


def _blocks(
    columns: list[pd.Series], missing: str, write: Callable[[Any], str]
) -> Iterator[Iterator[tuple[str, ...]]]:
    """The rows' cells as text, a block at a time. Ordinary numbers do not go through `write`."""
    for first in range(0, len(columns[0]) if columns else 0, _BLOCK_ROWS):
        parts = (column.iloc[first : first + _BLOCK_ROWS] for column in columns)
        yield zip(*(_cells(part, missing, write) for part in parts), strict=True)


def _cells(column: pd.Series, missing: str, write: Callable[[Any], str]) -> list[str]:
    cells, left = np.full(len(column), missing, object), column.notna().to_numpy(copy=True)
    if _is_plain(column):
        values = column.to_numpy()
        if values.dtype.kind == "f":
            # Arrow finds the same shortest digits as Python, and here lays them out alike.
            usual = (np.abs(values) < 1e9) & ((np.abs(values) >= 1e-4) | (values == 0))
        else:
            usual = left.copy()
        cells[usual] = _digits(values[usual])
        left &= ~usual
    cells[left] = list(map(write, column[left].tolist()))
    return cells.tolist()


def _digits(values: np.ndarray) -> np.ndarray:
    text = pa.array(values).cast(pa.string()).to_numpy(zero_copy_only=False, writable=True)
    if values.dtype.kind == "f":
        text[values == np.floor(values)] += ".0"
    return text


def _is_plain(column: pd.Series) -> bool:
    return column.dtype in (np.dtype(np.float64), np.dtype(np.int64))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
