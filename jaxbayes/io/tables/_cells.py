"""Reads a column of text as numbers or dates. What could be read two ways is an error."""

import difflib
import re
import unicodedata
import warnings
from contextlib import suppress

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxbayes._errors import InputError, in_brief

MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n"}
MISSING |= {"nan", "nat", "null", "none", "missing"}

# Cells by the line of the file that they are on.
Rows = dict[int, list[str]]

_LOOKS_LIKE_A_VALUE = re.compile(r"[-+(]?[.,]?\d[\d\s.,:/'\u2019+\-eETZ)]*")
# Accountants write (2.5) or 2.5- for a negative number.
_NEGATIVE = re.compile(r"^(?:\((\d.*)\)|(\d.*)-)$")
# The minus sign, and the full-width forms of East Asian keyboards.
_AS_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_DURATION = r"(?:-?\d+ days?,? \+?)?\d+:\d\d:\d\d(?:\.\d+)?"


class TypedNumber(str):
    """A cell that its file marks as a number, and so reads the same under either decimal mark."""


class TypedDate(str):
    """A cell that its file marks as a date. It is in ISO 8601, whatever form was asked for."""


def tidy(cell: str) -> str:
    """Without spaces, byte-order marks or zero-width spaces at its ends."""
    return cell.strip().strip("\ufeff\u200b")


def has_a_value(row: list[str]) -> bool:
    """Whether any cell looks like a number or a date."""
    return any(_LOOKS_LIKE_A_VALUE.fullmatch(cell.translate(_AS_ASCII)) for cell in row)


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces or underscores."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_name(name: str, names: list[str], kind: str) -> str:
    """This very name; failing that, the one that differs in case or spaces alone."""
    matches = [n for n in names if n == name] or [n for n in names if name_key(n) == name_key(name)]
    if len(matches) > 1:
        raise InputError(f"{len(matches)} {kind}s are named {name!r}. Rename all but one.")
    if not matches:
        by_key = {name_key(n): n for n in names}
        near = [by_key[key] for key in difflib.get_close_matches(name_key(name), by_key)]
        raise InputError(f"No {kind} is named {name!r}. Try {in_brief(near or names, 20)}.")
    return matches[0]


def parse_numbers(cells: pd.Series, delimiter: str, decimal: str | None = None) -> pd.Series:
    """`decimal` is the decimal mark; None works it out from the column."""
    text = _present(cells)
    if decimal != "," and delimiter != ";" and (plain := _as_plain_numbers(text)) is not None:
        return plain.reindex(cells.index)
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
    """Whichever most of the column is."""
    if _mostly_numbers(_present(cells)):
        return parse_numbers(cells, delimiter, decimal)
    return parse_levels(cells)


def parse_levels(cells: pd.Series) -> pd.Series:
    """Among words, "none" is a level like any other."""
    return cells.mask(cells.str.casefold().isin(MISSING - {"none"}))


def parse_names(cells: pd.Series, needed: pd.Series) -> pd.Series:
    """Text as it stands, since 01 and 1 may be different subjects. NA may be a name, but not ""."""
    if (blank := needed & (cells == "")).any():
        raise InputError(f"Column {cells.name!r} is empty on line {blank.idxmax()}. Fill it in.")
    return cells


def parse_positions(
    cells: pd.Series, delimiter: str, decimal: str | None = None, date_format: str | None = None
) -> pd.Series:
    """Numbers, dates or durations, whichever most of the column is."""
    text = _present(cells)
    if all(isinstance(cell, TypedDate) for cell in text):
        date_format = None
    if date_format is None and _mostly_numbers(text):
        return parse_numbers(cells, delimiter, decimal)
    # pandas refuses a subclass of str.
    text = text.map(str).astype(object)
    if date_format is None and text.str.fullmatch(_DURATION).all():
        return pd.to_timedelta(text).reindex(cells.index)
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
    """The cells that are not marks of a missing value."""
    return cells[~cells.str.casefold().isin(MISSING)]


def _mostly_numbers(text: pd.Series) -> bool:
    if _as_plain_numbers(text) is not None:
        return True
    numeric = _as_numbers(text, ".").notna() | _as_numbers(text, ",").notna()
    return 2 * numeric.sum() >= len(text)


def _where(text: pd.Series, flagged: pd.Series) -> str:
    """For a message: the first flagged cell, with its column and line."""
    line = flagged.idxmax()
    return f"Column {text.name!r} has {text[line]!r} on line {line}"


def _as_plain_numbers(text: pd.Series) -> pd.Series | None:
    """The usual case, which needs no work cell by cell."""
    if re.fullmatch(r"[-+.\deE]*", "".join(text.to_numpy()), re.ASCII):
        with suppress(ValueError):
            return text.astype(float)
    return None


def _as_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is not a finite number with this decimal mark."""
    group = rf"[{'.' if decimal == ',' else ','}'\u2019\s]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(decimal)
    number = re.compile(rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")

    def read(cell: str) -> float:
        if isinstance(cell, TypedNumber):
            return float(cell)
        cell = _NEGATIVE.sub(r"-\1\2", cell.translate(_AS_ASCII))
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
