"""Reads a column of text as dates or durations. What could be read two ways is an error."""

import datetime
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxbayes._errors import InputError
from jaxbayes.io.tables._cells import TypedDate, first_flagged, is_missing, is_value, present
from jaxbayes.io.tables._numbers import Marks, as_quantity, is_number, parse_numbers

# Day 0 of spreadsheets' serial numbers, and their first true day: 1900 had no 29 February.
_SERIALS = {"excel": ("1899-12-30", 61), "excel1904": ("1904-01-01", 0)}
_LAST_SERIAL = 2_957_000

_DURATION = r"(?:-?\d+ days?,? \+?)?\d+:\d\d:\d\d(?:\.\d+)?"
_ZONE = r":\d\d(?:\.\d+)?\s*(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_MONTH, _YEAR = r"(?:0?[1-9]|1[0-2])", r"(?:1[6-9]|2[01])\d\d"
_DOTTED_MONTHS = {"%m.%Y": rf"{_MONTH}\.{_YEAR}", "%Y.%m": rf"{_YEAR}\.{_MONTH}"}
_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for length in (3, 4, None)
}
_GAP, _NAME = r"[-/.,:_' ]{0,2}", "|".join(_MONTHS)
# Periods, which stand for their first day. A bare 24 after a month's name may be a day.
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}}){_GAP}Q0?(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4]){_GAP}(?P<year>\d{{4}}|\d\d)",
        rf"(?P<quarter>[1-4])Q{_GAP}(?P<year>\d{{4}}|\d\d)",
        rf"(?P<year>\d{{4}})(?:{_GAP}M|[-/])(?P<month>{_MONTH})",
        rf"(?P<month>{_MONTH})[-/](?P<year>\d{{4}})",
        rf"(?P<name>{_NAME}){_GAP}(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}}){_GAP}(?P<name>{_NAME})\.?",
        rf"(?P<year>\d{{4}}){_GAP}W(?P<week>\d\d?)",
    )
]
_MONTH_AND_SHORT_YEAR = re.compile(rf"(?P<name>{_NAME}){_GAP}(?P<year>\d\d)", re.IGNORECASE)
_SAMPLED = 20


def parse_positions(cells: pd.Series, marks: Marks, date_format: str | None = None) -> pd.Series:
    """Numbers, dates or durations, whichever most of the column is."""
    text = present(cells)
    if all(isinstance(cell, TypedDate) for cell in text):
        date_format = None
    if date_format in _SERIALS:
        return _from_serials(cells, parse_numbers(cells, marks), date_format)
    if date_format is None and marks.decimal != ".":
        date_format = _form_of_dotted_months(text)
    if date_format is None and _mostly_numbers(text):
        return parse_numbers(cells, marks)
    # pandas refuses a subclass of str.
    text = text.map(str).astype(object)
    if date_format is None and text.str.fullmatch(_DURATION).all():
        return pd.to_timedelta(text).reindex(cells.index)
    readings = [_as_dates(text, date_format)] if date_format else _readings(text)
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        unread = min((dates.isna() for dates in readings), key=sum)
        raise InputError(
            f"{first_flagged(text, unread)}, which is not a number or a date like the others. "
            "Correct it, or give the dates' form, as in --date-format %d/%m/%Y."
        )
    for other in complete[1:]:
        if (differ := other != complete[0]).any():
            raise InputError(
                f"{first_flagged(text, differ)}, where the day and the month could be either way "
                "round. Give their order, as in --date-format %d/%m/%Y."
            )
    return complete[0].reindex(cells.index)


def is_date(cell: str) -> bool:
    """Whether it is a date with a year, a period or a time. A plain number is none."""
    if isinstance(cell, TypedDate):
        return True
    if is_number(cell) or not re.search(r"\d\d", cell) or len(cell) > 40:
        return False
    in_figures = rf"{_DURATION}|\d\d?([-/.])\d\d?\1\d\d|\d\d?[- ](?:{_NAME})[- ]\d\d"
    if re.fullmatch(in_figures, cell, re.IGNORECASE) or _first_day(cell, _PERIODS):
        return True
    return any("%Y" in form and re.search("%[mbB]", form) for form in _guesses([cell]))


def are_values(cells: list[str]) -> bool:
    """Whether those that are not missing all look like numbers or dates, and there are some."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and all(is_value(cell) or is_date(cell) for cell in filled)


def may_be_dotted_months(cells: list[str]) -> bool:
    """Whether all are like 07.2023, or all like 2023.07."""
    return any(all(re.fullmatch(form, c) for c in cells) for form in _DOTTED_MONTHS.values())


def check_not_months(cells: pd.Series) -> None:
    """Of a column that is wanted as numbers."""
    padded = (re.fullmatch(rf"0[1-9]\.{_YEAR}", cell) for cell in cells.iloc[:_SAMPLED])
    if any(padded) and may_be_dotted_months(list(text := present(cells))):
        raise InputError(
            f"{first_flagged(text, text.str.startswith('0'))}, which is a month. Turn the column "
            "into numbers, or give --decimal . if it holds numbers."
        )


def _form_of_dotted_months(text: pd.Series) -> str | None:
    """07.2023 is a month, since no number starts so. 7.2023 and 2023.07 may be either."""
    for form, pattern in _DOTTED_MONTHS.items():
        if len(text) == 0 or not all(re.fullmatch(pattern, cell) for cell in text):
            continue
        if text.str.startswith("0").any():
            return form
        months = text.str.split(".").str[form.startswith("%Y")]
        # Decimal years may all end in .1 to .9.
        if months.nunique() > 2 and (form == "%m.%Y" or months.str.startswith("0").any()):
            raise InputError(
                f"{first_flagged(text, text.notna())}, which may be a month or a number. Give "
                f"--date-format {form} for months, or --decimal . for numbers."
            )
    return None


def _sample(text: pd.Series) -> pd.Series:
    return text.iloc[:: max(len(text) // _SAMPLED, 1)]


def _mostly_numbers(text: pd.Series) -> bool:
    """With or without units."""
    cells = _sample(text)
    return 2 * sum(is_number(c) or _has_unit(c) for c in cells) >= len(cells)


def _has_unit(cell: str) -> bool:
    found = as_quantity(cell)
    return bool(found and is_number(found.number) and not re.search(_NAME, found.unit.casefold()))


def _from_serials(cells: pd.Series, days: pd.Series, system: str) -> pd.Series:
    origin, first = _SERIALS[system]
    if (outside := (days < first) | (days > _LAST_SERIAL)).any():
        raise InputError(
            f"{first_flagged(cells, outside)}, which is not a spreadsheet's number for a date. "
            "Correct it, or leave --date-format out."
        )
    # Spreadsheets keep times to the millisecond.
    since = (days * 86_400_000).round().to_numpy().astype("timedelta64[ms]")
    dates = pd.Timestamp(origin).as_unit("us").to_datetime64() + since
    return pd.Series(dates, days.index, name=days.name)


def _readings(text: pd.Series) -> list[pd.Series]:
    """In each form that suits the most cells of a sample."""
    sample, periods = _sample(text), _PERIODS + [_MONTH_AND_SHORT_YEAR] * _months_run_on(text)
    if 2 * sum(_first_day(cell, periods) is not None for cell in sample) > len(sample):
        days = [_first_day(cell, periods) for cell in text]
        return [pd.Series(days, text.index, "datetime64[us]", text.name)]
    forms = ["ISO8601", *sorted({"%d-%b-%y", "%d %b %y", *_guesses(list(sample))})]
    counts = {form: _as_dates(sample, form).count() for form in forms}
    return [_as_dates(text, form) for form in forms if counts[form] == max(counts.values())]


def _months_run_on(text: pd.Series) -> bool:
    """As in Jan-24, Feb-24, where 24 is a year, and not in Jan-24, Jan-25, where it is a day."""
    months = [cell[:3] for cell in text.iloc[:_SAMPLED]]
    return len(set(months)) > min(len(months), 12) / 2


def _first_day(cell: str, periods: list[re.Pattern[str]]) -> datetime.datetime | None:
    """None if it is no period of these forms."""
    parts = next((found.groupdict() for p in periods if (found := p.fullmatch(cell))), None)
    if parts is None:
        return None
    with suppress(KeyError, ValueError):
        year = datetime.datetime.strptime(parts["year"], "%Y" if parts["year"][2:] else "%y").year
        if "week" in parts:
            return datetime.datetime.fromisocalendar(year, int(parts["week"]), 1)
        if "quarter" in parts:
            return datetime.datetime(year, 3 * int(parts["quarter"]) - 2, 1)
        return datetime.datetime(year, int(parts.get("month") or _MONTHS[parts["name"].lower()]), 1)
    return None


def _guesses(cells: list[str]) -> set[str]:
    """Every form that the cells may be in, with the day before or after the month."""
    # pandas 2 finds no form for a year before 1677.
    recent = [re.sub(r"(?<![\d:])(?<!:\d\d\.)1[0-6]\d\d(?!\d)", "2000", str(c)) for c in cells]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        forms = {guess_datetime_format(c, dayfirst=d) for c in recent for d in (False, True)}
    # No one writes the year, then the day, then the month.
    return {form for form in forms if form and not re.match(r"%Y.?%d", form)}


def _as_dates(text: pd.Series, form: str) -> pd.Series:
    """NaT where a cell is not in this form. Dates with several offsets go to UTC."""
    try:
        in_utc = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {form!r} cannot be used: {error}.") from error
    may_have_zones = form == "ISO8601" or "%z" in form.lower()
    zoned = text.str.contains(_ZONE) if may_have_zones else pd.Series(False, text.index)
    if zoned.any() and not zoned.all():
        raise InputError(f"{first_flagged(text, ~zoned)}, which has no time zone, unlike others.")
    if not zoned.any() and in_utc.isna().any() and in_utc.dt.unit == "ns":
        return _in_any_century(text, form, in_utc.dt.tz_localize(None))
    if not may_have_zones:
        return in_utc.dt.tz_localize(None)
    try:
        with warnings.catch_warnings(action="error", category=FutureWarning):
            return pd.to_datetime(text, format=form, errors="coerce")
    except (ValueError, FutureWarning):
        return in_utc


def _in_any_century(text: pd.Series, form: str, dates: pd.Series) -> pd.Series:
    """pandas 2 reads dates in nanoseconds, which reach only from 1677 to 2262."""
    found = dates.to_numpy("datetime64[us]", copy=True)
    # The first cell that is no date is the one that the error names.
    with suppress(ValueError):
        for i in np.flatnonzero(dates.isna()):
            if form == "ISO8601":
                date = datetime.datetime.fromisoformat(text.iloc[i])
            else:
                date = datetime.datetime.strptime(text.iloc[i], form)
            found[i] = date.replace(tzinfo=None)
    return pd.Series(found, text.index, name=text.name)
