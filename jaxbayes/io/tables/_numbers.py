"""Reads a column of text as numbers. What could be read two ways is an error."""

import re
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.io.tables._cells import AS_ASCII, TypedNumber, first_flagged, present

# Accountants write (2.5) or 2.5- for a negative number.
_NEGATIVE = re.compile(r"^(?:\((\d.*)\)|(\d.*)-)$")
_SYMBOLS = "$¢£¥\u20a0-\u20bf"
_CURRENCY = rf"[A-Z]{{0,2}}[{_SYMBOLS}]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|[SND]\wK|kr|Rs)\.?"
# A unit has figures only in a power, as in m3/s, or after a stroke, as in g/100ml.
_UNIT = (
    rf"(?![Qq]\d)(?:[%‰°℃℉{_SYMBOLS}]|/?[^\W\d_])"
    r"(?:[^\W\d]|[%°·^./ ]|-?\d(?!\d)|/\d+){0,14}"
)
_QUANTITY = re.compile(
    rf"(?P<limit>[<>≤≥~≈]=?)?\s*(?P<sign>[-+(]?)(?:(?P<currency>{_CURRENCY})\s*)?"
    r"(?P<number>[-+(]?[.,]?\d(?:[\d.,'\u2019\s]{0,40}\d)?(?:[eE][-+]?\d+)?[-)]?)"
    rf"\s*(?P<unit>{_UNIT})?(?P<end>\)?)"
)


class Marks(NamedTuple):
    """A file's delimiter, and its decimal mark. None leaves that to each column."""

    delimiter: str = ","
    decimal: str | None = None

    @property
    def point_is_decimal(self) -> bool:
        """1.234 is a plain decimal, except in the semicolon files of locales that group by dots."""
        return self.decimal == "." or (self.decimal is None and self.delimiter != ";")


class Quantity(NamedTuple):
    """A cell such as 85%, $1,200 or <0.5 mg/l, in parts."""

    number: str
    unit: str
    is_limit: bool


def as_quantity(cell: str) -> Quantity | None:
    if not (found := _QUANTITY.fullmatch(cell.translate(AS_ASCII))):
        return None
    unit = (found["currency"] or "") + (found["unit"] or "")
    # 1 year and 2 years have one unit, unlike 1 m and 2 ms.
    singular = unit.removesuffix("s") if len(unit) > 3 and unit.isalpha() else unit
    return Quantity(found["sign"] + found["number"] + found["end"], singular, bool(found["limit"]))


def parse_numbers(cells: pd.Series, marks: Marks) -> pd.Series:
    """A unit that all the cells share is dropped."""
    text = present(cells)
    if marks.point_is_decimal and (plain := _as_plain_numbers(text)) is not None:
        return plain.reindex(cells.index)
    readings = _readings(text, marks)
    if not any(values.notna().all() for values in readings.values()):
        readings = _readings(_without_unit(text), marks)
    complete = [mark for mark, values in readings.items() if values.notna().all()]
    if not complete:
        unread = min((values.isna() for values in readings.values()), key=sum)
        raise InputError(f"{first_flagged(text, unread)}, {_fault(text[unread.idxmax()])}")
    if len(complete) == 2:
        in_doubt = text.str.contains(",") | (not marks.point_is_decimal)
        if (unclear := in_doubt & (readings["."] != readings[","])).any():
            raise InputError(
                f"{first_flagged(text, unclear)}, where the mark may be decimal or separate "
                "thousands. Give --decimal . or --decimal , to say which is the decimal mark."
            )
    return readings[complete[0]].reindex(cells.index)


def read_number(cell: str, decimal: str) -> float:
    """NaN if it is not a number with this decimal mark."""
    if isinstance(cell, TypedNumber):
        return float(cell)
    cell, (number, group) = _NEGATIVE.sub(r"-\1\2", cell.translate(AS_ASCII)), _PATTERNS[decimal]
    return float(group.sub("", cell).replace(decimal, ".") if number.fullmatch(cell) else "nan")


def is_number(cell: str, decimals: str = ".,") -> bool:
    """With any of these decimal marks."""
    return any(pd.notna(read_number(cell, mark)) for mark in decimals)


def _patterns(decimal: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Of a number, and of what separates its thousands."""
    group = rf"[{'.' if decimal == ',' else ','}'\u2019\s]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(decimal)
    number = rf"[-+]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(number), re.compile(group)


_PATTERNS = {mark: _patterns(mark) for mark in ".,"}


def _as_plain_numbers(text: pd.Series) -> pd.Series | None:
    """The usual case, which needs no work cell by cell."""
    if re.fullmatch(r"[-+.\deE]*", "".join(text.to_numpy()), re.ASCII):
        with suppress(ValueError):
            return text.astype(float)
    return None


def _readings(text: pd.Series, marks: Marks) -> dict[str, pd.Series]:
    """Under each decimal mark that the column may have."""
    return {
        mark: pd.Series([read_number(cell, mark) for cell in text], text.index, float, text.name)
        for mark in marks.decimal or ".,"
    }


def _without_unit(text: pd.Series) -> pd.Series:
    """The numbers of the cells that have the commonest unit. The other cells stay as they are."""
    found = [as_quantity(cell) for cell in text]
    # Zero is the same in any unit.
    units = pd.Series([q.unit if q and q.number.strip("0.,") else None for q in found], text.index)
    if units.isna().all() or not (unit := units.value_counts(sort=False).idxmax()):
        return text
    if (bare := units == "").any():
        raise InputError(
            f"{first_flagged(text, bare)}, which lacks the unit {unit!r} of the others. Give all "
            "of them the same unit."
        )
    numbers = [
        q.number if q and q.unit == unit and not q.is_limit else cell
        for cell, q in zip(text, found, strict=True)
    ]
    return pd.Series(numbers, text.index, object, text.name)


def _fault(cell: str) -> str:
    """The end of the message about a cell that cannot be read."""
    found = as_quantity(cell)
    if found and found.is_limit:
        return "which is a limit and not a number. Put a number in its place, or blank it."
    if found and found.unit and is_number(found.number):
        return "which is not a number in the unit of the others. Correct it or blank it."
    return "which is not a number. Correct it or blank it."
