"""One column of a file, and the ways in which it can be read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxbayes._errors import InputError
from jaxbayes.io.tables._arrow_cells import iso_dates, plain_labels, plain_numbers
from jaxbayes.io.tables._cells import MISSING, is_missing, present, tidy
from jaxbayes.io.tables._dates import check_not_months, is_date, parse_positions
from jaxbayes.io.tables._kinds import (
    are_dates,
    check_dates_label_rows,
    holds_numbers,
    warn_of_case,
    warn_of_unit,
)
from jaxbayes.io.tables._numbers import Marks, parse_numbers

# Tidy cells in an array of objects, or cells as pyarrow read them.
Cells: TypeAlias = np.ndarray | pa.ChunkedArray
_SAMPLED = 500


class _Distinct(NamedTuple):
    """The distinct cells, each by the first line that has it, and which of them each row has."""

    text: pd.Series
    codes: np.ndarray


@dataclass(frozen=True)
class Column:
    """Every reading is indexed by `lines`, and a cell that does not suit it raises `InputError`.

    Attributes:
        read_cells: Gives the text. That may take another pass over the file, if it is `typed`.
        typed: Numbers, dates or durations, if the file leaves them in no doubt.
    """

    name: str
    lines: pd.Index
    marks: Marks
    read_cells: Callable[[], Cells]
    typed: pd.Series | None = None

    def text(self) -> pd.Series:
        return self._for_each_row(self._distinct.text)

    def numbers(self) -> pd.Series:
        return self._numbers

    def positions(self, date_format: str | None = None) -> pd.Series:
        """Numbers, dates or durations."""
        if self.typed is not None and self.typed.dtype.kind in "mM":
            return self._series(self.typed)
        if date_format is None:
            if self._plain_numbers is not None:
                return self._plain_numbers
            cells = self._cells
            if not isinstance(cells, np.ndarray) and (dates := iso_dates(cells)) is not None:
                return self._series(dates)
        return self._for_each_row(parse_positions(self._distinct.text, self.marks, date_format))

    def levels(self) -> pd.Series:
        """Among words, "none" is a level like any other."""
        if self._plain_labels is not None:
            return self._plain_labels
        return self._for_each_row(self._levels)

    def numbers_or_levels(self) -> pd.Series:
        """As a predictor."""
        if self._plain_numbers is not None:
            return self._plain_numbers
        count = len(self.lines)
        # At random, since the rows may repeat a pattern.
        rows = np.random.default_rng(0).choice(count, min(count, _SAMPLED), replace=False)
        sample = present(self.take(np.sort(rows)).text())
        if are_dates(sample):
            check_dates_label_rows(present(self._distinct.text), count)
        if holds_numbers(sample):
            numbers = self.numbers()
            warn_of_unit(sample)
            return numbers
        if self._plain_labels is None:
            warn_of_case(self._levels.dropna())
        return self.levels()

    def labels(self, values: list["Column"]) -> pd.Series:
        """Text as it stands, since 01 and 1 may be different subjects.

        NA may be a label. A row that has one of the `values` must have a label.
        """
        if self._plain_labels is not None:
            return self._plain_labels
        labels = self.text()
        if (self._distinct.text == "").any():
            needed = np.any([column.is_filled() for column in values], axis=0)
            if (blank := needed & (labels == "")).any():
                raise InputError(
                    f"Column {self.name!r} is empty on line {blank.idxmax()}. Fill it in."
                )
        warn_of_case(self._distinct.text)
        return labels

    def starts_with_a_date(self) -> bool:
        if self.typed is not None:
            return self.typed.dtype.kind in "mM"
        return is_date(self.take(np.array([0])).text().iloc[0])

    def is_filled(self) -> pd.Series:
        """Whether each cell is other than a missing value."""
        if self.typed is not None:
            return self._series(self.typed).notna()
        return ~self._for_each_row(self._distinct.text.map(is_missing).astype(bool))

    def take(self, rows: np.ndarray) -> "Column":
        """The rows at these positions."""
        typed = None if self.typed is None else self.typed.iloc[rows]
        return replace(
            self, lines=self.lines[rows], read_cells=lambda: _take(self._cells, rows), typed=typed
        )

    def padded(self, lines: pd.Index) -> "Column":
        """With an empty cell on each of these lines that it lacks."""

        def read_cells() -> Cells:
            return self.text().reindex(lines, fill_value="").to_numpy()

        typed = None if self.typed is None else self._series(self.typed).reindex(lines)
        return replace(self, lines=lines, read_cells=read_cells, typed=typed)

    @cached_property
    def _cells(self) -> Cells:
        return self.read_cells()

    @cached_property
    def _plain_numbers(self) -> pd.Series | None:
        if self.typed is not None:
            return self._series(self.typed) if self.typed.dtype.kind == "f" else None
        if isinstance(cells := self._cells, np.ndarray):
            return None
        numbers = plain_numbers(cells, self.marks)
        return None if numbers is None else self._series(numbers)

    @cached_property
    def _plain_labels(self) -> pd.Series | None:
        cells = self._cells
        labels = None if isinstance(cells, np.ndarray) else plain_labels(cells)
        return None if labels is None else self._series(labels)

    @cached_property
    def _numbers(self) -> pd.Series:
        if self._plain_numbers is not None:
            return self._plain_numbers
        if self.marks.decimal != ".":
            check_not_months(self._distinct.text)
        return self._for_each_row(parse_numbers(self._distinct.text, self.marks))

    @cached_property
    def _levels(self) -> pd.Series:
        text, marks = self._distinct.text, MISSING - {"none"}
        return text.mask(np.array([cell.casefold() in marks for cell in text.to_numpy()], bool))

    @cached_property
    def _distinct(self) -> _Distinct:
        cells, codes = _factorize(self._cells)
        # Codes are numbered in order of first appearance.
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(cells)))
        return _Distinct(pd.Series(cells, self.lines[firsts], object, self.name), codes)

    def _for_each_row(self, distinct: pd.Series) -> pd.Series:
        values = distinct.array.take(self._distinct.codes)
        return pd.Series(values, self.lines, distinct.dtype, self.name, copy=False)

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(getattr(values, "array", values), self.lines, name=self.name, copy=False)


def as_cells(text: list[str]) -> Cells:
    """pyarrow would drop the marks of typed cells."""
    if set(map(type, text)) == {str}:
        return pa.chunked_array([text], pa.large_string())
    return np.array(text, object)


def _take(cells: Cells, rows: np.ndarray) -> Cells:
    if isinstance(cells, np.ndarray) or not len(rows):
        return cells.take(rows)
    # pyarrow joins all the chunks before it takes from them.
    return cells[rows.min() : rows.max() + 1].take(rows - rows.min())


def _factorize(cells: Cells) -> tuple[list[str], np.ndarray]:
    """The distinct cells in order of first appearance, and the index of each row's."""
    if isinstance(cells, np.ndarray):
        # In a workbook, the number 1.234 and the text 1.234 may read differently.
        seen: dict[tuple[type, str], int] = {}
        codes = [seen.setdefault((type(cell), cell), len(seen)) for cell in cells]
        return [cell for _, cell in seen], np.array(codes, int)
    encoded = cells.dictionary_encode().combine_chunks()
    found, indices = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    if (tidied := list(map(tidy, found))) == found:
        return found, indices
    distinct, merged = _factorize(np.array(tidied, object))
    return distinct, merged[indices]
