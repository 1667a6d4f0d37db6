"""Tells whether a predictor's cells are numbers or the levels of a category."""

import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io._predictors import labels_rows
from jaxbayes.io.tables._cells import first_flagged
from jaxbayes.io.tables._dates import is_date
from jaxbayes.io.tables._numbers import Quantity, as_quantity, is_number

_SAMPLED_FOR_DATES = 20
# No category has more levels than this that are numbers.
_MOST_CODES = 10
# 2nd, 3b and 4B are levels.
_RANK = re.compile("st|nd|rd|th|[a-fA-F]")


def holds_numbers(sample: pd.Series) -> bool:
    """Whether it is meant as numbers, so that a cell that is none is an error and not a level.

    None of the `sample` of its cells is missing.
    """
    cells = Counter(sample)
    half, bare = len(sample) / 2, set(filter(is_number, cells))
    if sum(cells[cell] for cell in bare) >= half:
        return True
    quantities = {c: q for c in cells if (q := as_quantity(c)) and is_number(q.number)}
    if sum(cells[cell] for cell in quantities) >= half and _are_measured(quantities.values()):
        return True
    # Such as "not detected", in most rows of a column of measurements.
    return len(cells) - len(bare) <= 3 and _are_many_or_fractions(bare)


def are_dates(sample: pd.Series) -> bool:
    some = sample.iloc[:: max(len(sample) // _SAMPLED_FOR_DATES, 1)]
    return sum(map(is_date, some)) > 0.75 * len(some)


def check_dates_label_rows(text: pd.Series, rows: int) -> None:
    """The fit sets aside dates that differ in most rows. `text` is the distinct ones."""
    if not labels_rows(len(text), rows):
        line = next(line for line, cell in text.items() if is_date(cell))
        raise InputError(
            f"{first_flagged(text, text == text[line])}, which is a date or a time. Turn the "
            "column into numbers, such as days from the first, or name the other predictors alone."
        )


def warn_of_unit(text: pd.Series) -> None:
    """1A, 2A and 3A may be amperes or classes."""
    found = next(filter(None, map(as_quantity, text)), None)
    if found and found.unit.isalpha():
        warn(f"Column {text.name!r} was read as numbers with the unit {found.unit!r}.")


def warn_of_case(text: pd.Series) -> None:
    """Of labels that differ only in case or spacing. `text` is the distinct ones of a column."""
    folded = [" ".join(label.casefold().split()) for label in text.to_numpy()]
    if len(set(folded)) == len(folded):
        return
    first: dict[str, tuple[str, int]] = {}
    for key, (line, label) in zip(folded, text.items(), strict=True):
        other, other_line = first.setdefault(key, (label, line))
        if other != label:
            warn(
                f"Column {text.name!r} has {other!r} on line {other_line} and {label!r} on line "
                f"{line}, which are taken as different. If they are the same, spell them alike."
            )
            return


def _are_measured(quantities: Iterable[Quantity]) -> bool:
    """Unlike the levels <50 and >=50, or 1st and 2nd, or 2 doors and 4 wheels."""
    exact = [quantity for quantity in quantities if not quantity.is_limit]
    units, numbers = {q.unit for q in exact}, {q.number for q in exact}
    if len(units) > 1 and any(map(_RANK.fullmatch, units)):
        return False
    if len(units - {""}) <= 1:
        return len(numbers) > 1 or units == {""}
    return len(units) <= 4 and _are_many_or_fractions(numbers)


def _are_many_or_fractions(numbers: set[str]) -> bool:
    return len(numbers) > _MOST_CODES or sum(bool(re.search("[.,]", n)) for n in numbers) > 2
