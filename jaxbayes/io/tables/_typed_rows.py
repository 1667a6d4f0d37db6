"""The rows of workbooks and Parquet files, as text that cannot be read two ways."""

import datetime
import decimal
import io
import numbers
import unicodedata
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, in_brief, warn
from jaxbayes.io.tables._cells import Rows, TypedDate, TypedNumber, find_name, has_a_value, tidy

_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError, ValueError


def workbook_rows(path: str, raw: bytes, sheet: str | None) -> Rows:
    """Of the named sheet, or else of the first visible one that has numbers in it."""
    import openpyxl

    try:
        # It warns of styles and extensions that it skips, none of which holds data.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            if sheet is not None:
                names = [page.title for page in book.worksheets]
                return _sheet_rows(book[find_name(sheet, names, "sheet")])
            each = ((page.title, _sheet_rows(page)) for page in pages)
            name, rows = next((p for p in each if any(map(has_a_value, p[1].values()))), ("", {}))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is a zip file but no .xlsx workbook, or it is damaged ({error}). Save the "
            "table as CSV or .xlsx."
        ) from error
    if rows and (others := [page.title for page in pages if page.title != name]):
        warn(f"Read the sheet {name!r}, and not {in_brief(others)}. --sheet names another.")
    return rows or (_sheet_rows(pages[0]) if pages else {})


def parquet_rows(path: str, raw: bytes) -> Rows:
    """The names are line 1, as they would be in CSV."""
    import pyarrow

    try:
        frame = pd.read_parquet(io.BytesIO(raw), engine="pyarrow", dtype_backend="numpy_nullable")
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}).") from error
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    rows = [map(str, frame.columns), *frame.itertuples(index=False, name=None)]
    return {line: list(map(_as_text, row)) for line, row in enumerate(rows, 1)}


def _sheet_rows(page: Any) -> Rows:
    """Those that are not blank, by their number in the sheet."""
    # Some writers record a wrong size, and rows past it would be lost.
    page.reset_dimensions()
    rows = (list(map(_as_text, row)) for row in page.iter_rows(values_only=True))
    return {line: row for line, row in enumerate(rows, 1) if any(row)}


def _as_text(value: Any) -> str:
    """A cell as text, marked as a number or a date if it was one."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", tidy(value))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, numbers.Real | decimal.Decimal):
        return TypedNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date):
        return TypedDate(str(value).removesuffix(" 00:00:00"))
    return str(pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value)
