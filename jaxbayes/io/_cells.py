"""Reads a column of text as numbers or dates. What could be read two ways is an error."""

import re
import warnings

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxbayes._errors import InputError

MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n"}
MISSING |= {"nan", "nat", "null", "none", "missing"}


def parse_numbers(cells: pd.Series, delimiter: str, decimal: str | None = None) -> pd.Series:
    """`decimal` is the decimal mark; None works it out from the column."""
    text = _present(cells)
    readings = {mark: _as_numbers(text, mark) for mark in decimal or ".,"}
    complete = [mark for mark, values in readings.items() if values.notna().all()]
    if not complete:
        unread = min((values.isna() for values in readings.values()), key=sum)
        raise InputError(f"{_where(text, unread)}, which is not a number. Correct it or blank it.")
    if len(complete) == 2:
        # 1.234 is a plain decimal except in the semicolon files of locales that group with dots.
        unclear = (readings["."] != readings[","]) & (text.str.contains(",") | (delimiter == ";"))
        if unclear.any():
            raise InputError(
                f"{_where(text, unclear)}, where the mark may be decimal or separate thousands. "
                "Give --decimal . or --decimal , to say which is the decimal mark."
            )
    return readings[complete[0]].reindex(cells.index)


def parse_numbers_or_text(cells: pd.Series, delimiter: str, decimal: str | None) -> pd.Series:
    """Whichever most of the column is. Among words, "none" is a level like any other."""
    if _mostly_numbers(_present(cells)):
        return parse_numbers(cells, delimiter, decimal)
    return cells.mask(cells.str.casefold().isin(MISSING - {"none"}))


def parse_names(cells: pd.Series, needed: pd.Series) -> pd.Series:
    """Text as it stands, since 01 and 1 may be different subjects. NA may be a name, but not ""."""
    if (blank := needed & (cells == "")).any():
        raise InputError(f"Column {cells.name!r} is empty on line {blank.idxmax()}. Fill it in.")
    return cells


def parse_positions(
    cells: pd.Series, delimiter: str, decimal: str | None = None, date_format: str | None = None
) -> pd.Series:
    """Numbers or dates, whichever most of the column is."""
    text = _present(cells)
    if date_format is None and _mostly_numbers(text):
        return parse_numbers(cells, delimiter, decimal)
    readings = [_as_dates(text, f) for f in ([date_format] if date_format else _formats(text))]
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        unread = min((dates.isna() for dates in readings), key=sum)
        raise InputError(
            f"{_where(text, unread)}, which is not a number or a date like the others. Correct "
            "it, or give the dates' form, as in --date-format %d/%m/%Y."
        )
    for other in complete[1:]:
        if (differ := other != complete[0]).any():
            raise InputError(
                f"{_where(text, differ)}, where the day and the month could be either way round. "
                "Give their order, as in --date-format %d/%m/%Y."
            )
    return complete[0].reindex(cells.index)


def _present(cells: pd.Series) -> pd.Series:
    return cells[~cells.str.casefold().isin(MISSING)]


def _mostly_numbers(text: pd.Series) -> bool:
    numeric = _as_numbers(text, ".").notna() | _as_numbers(text, ",").notna()
    return 2 * numeric.sum() >= len(text)


def _where(text: pd.Series, flagged: pd.Series) -> str:
    line = flagged.idxmax()
    return f"Column {text.name!r} has {text[line]!r} on line {line}"


def _as_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is not a finite number with this decimal mark."""
    group = rf"[{'.' if decimal == ',' else ','}'\u2019\s]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(decimal)
    number = re.compile(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")

    def read(cell: str) -> float:
        cell = cell.replace("\u2212", "-")
        valid = number.fullmatch(cell)
        return float(re.sub(group, "", cell).replace(decimal, ".") if valid else "nan")

    return text.map(read).astype(float)


def _formats(text: pd.Series) -> list[str]:
    """Every form that a few of the cells may be in, with the day before or after the month."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        guesses = {
            guess_datetime_format(cell, dayfirst=first)
            for cell in text.iloc[:: max(len(text) // 20, 1)]
            for first in (False, True)
        }
    # No one writes the year, then the day, then the month.
    return ["ISO8601", *sorted(f for f in guesses if f and not re.match(r"%Y.?%d", f))]


def _as_dates(text: pd.Series, form: str) -> pd.Series:
    """NaT where a cell is not in this form. Dates with several offsets go to UTC."""
    try:
        in_utc = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {form!r} cannot be used: {error}.") from error
    zoned = text.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
    if zoned.any() and not zoned.all():
        raise InputError(f"{_where(text, ~zoned)}, which has no time zone although others do.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)
            return pd.to_datetime(text, format=form, errors="coerce")
    except (ValueError, FutureWarning):
        return in_utc
