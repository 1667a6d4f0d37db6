"""The rows of a workbook, as text that cannot be read two ways."""

import datetime
import decimal
import numbers
import warnings
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, in_brief, warn
from jaxbayes.io.tables._cells import Rows, TypedDate, TypedNumber, find_name, has_a_value, tidy
from jaxbayes.io.tables._content import PIECE, Content, check_expansion

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError),
    *(SyntaxError, TypeError, ValueError),
)
# Excel's own limit, and the most cells of the rectangle that holds a sheet's values.
_MOST_ROWS, _MOST_CELLS = 2**20, 5 * 10**7


class Sheet(NamedTuple):
    """The rows that are not blank, in the columns that are not, whose `numbers` count from 1."""

    rows: Rows
    numbers: list[int]


def read_sheet(content: Content, sheet: str | None) -> Sheet:
    """The named one, or else the first visible one that has numbers in it."""
    import openpyxl

    try:
        _check_parts(content)
        # It warns of styles and extensions that it skips, none of which holds data.
        with content.open() as file, warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            if sheet is not None:
                names = [page.title for page in book.worksheets]
                return _read_page(book[find_name(sheet, names, "sheet")])
            each = ((page.title, _read_page(page)) for page in pages)
            chosen = next((p for p in each if any(map(has_a_value, p[1].rows.values()))), None)
            if chosen is None:
                return _read_page(pages[0]) if pages else Sheet({}, [])
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{content.path} is a zip file but no .xlsx workbook, or it is damaged ({error}). Save "
            "the table as CSV or .xlsx."
        ) from error
    if others := [page.title for page in pages if page.title != chosen[0]]:
        warn(f"Read the sheet {chosen[0]!r}, and not {in_brief(others)}. --sheet names another.")
    return chosen[1]


def as_text(value: Any) -> str:
    """A cell as text, marked as a number or a date if it was one."""
    if isinstance(value, str):
        return tidy(value)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, numbers.Real | decimal.Decimal):
        return TypedNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date):
        return TypedDate(str(value).removesuffix(" 00:00:00"))
    return str(pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value)


def _check_parts(content: Content) -> None:
    """Their sizes are within the limit, and are what the zip file says."""
    with content.open() as file, zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        check_expansion(content, sum(part.file_size for part in parts), "save it as CSV")
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("no workbook is compressed in this way")
            # Read at once, a part would expand whatever its stated size.
            with archive.open(part) as member:
                while member.read(PIECE):
                    pass


def _read_page(page: Any) -> Sheet:
    """Only cells with values are held, so a stray one far from the table costs nothing."""
    # Some writers record a wrong size, and rows past it would be lost.
    page.reset_dimensions()
    found: dict[int, dict[int, str]] = {}
    used: set[int] = set()
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        cells = {i: t for i, v in enumerate(row, 1) if v is not None and (t := as_text(v))}
        if cells:
            found[line] = cells
            used.update(cells)
        if line > _MOST_ROWS or len(found) * len(used) > _MOST_CELLS:
            raise InputError(
                f"The sheet {page.title!r} has more than {_MOST_ROWS:,} rows or {_MOST_CELLS:,} "
                "cells, the limits for a workbook. If it is that large, save it as CSV."
            )
    numbers = sorted(used)
    return Sheet({line: [row.get(i, "") for i in numbers] for line, row in found.items()}, numbers)
