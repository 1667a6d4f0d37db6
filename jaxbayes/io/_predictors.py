"""Turns a table of predictors into a matrix of float64, and remembers how."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, in_brief
from jaxbayes.io._columns import is_number, read_numbers, row_name

Name = str | int

# Text with more levels than both of these allow labels the rows, and predicts nothing.
_LEVELS_ALWAYS_ALLOWED, _LEVELS_PER_ROW = 10, 0.6


class Source(NamedTuple):
    """A column of the table. Text has `levels`, and an indicator for each from `first` on."""

    name: Name
    levels: list[str] | None = None
    first: int = 0

    @property
    def names(self) -> list[Name]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.first :]]


@dataclass(frozen=True)
class Encoding:
    """`labels` are the columns of the table that were set aside as labels of its rows."""

    sources: list[Source]
    labels: list[Name]
    order: list[Name]

    @property
    def names(self) -> list[Name]:
        return [name for source in self.sources for name in source.names]

    def to_header(self) -> dict[str, Any]:
        sources = [source._asdict() for source in self.sources]
        return {"sources": sources, "labels": self.labels, "order": self.order}

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Encoding":
        sources = [Source(**entry) for entry in header["sources"]]
        return cls(sources, header["labels"], header["order"])

    def matrix(self, argument: str, table: pd.DataFrame) -> np.ndarray:
        """NaN where a value is missing. It may share memory with the table."""
        wanted = [source.name for source in self.sources]
        if absent := [name for name in wanted if name not in table.columns]:
            raise InputError(f"{argument} lacks the fitted columns {in_brief(absent)}.")
        table = table if list(table.columns) == wanted else table[wanted]
        if all(s.levels is None for s in self.sources) and _all_numbers(table):
            plain = all(isinstance(dtype, np.dtype) for dtype in table.dtypes)
            return np.asarray(table, float) if plain else table.to_numpy(float, na_value=np.nan)
        return np.column_stack([_encode(argument, s, table[s.name]) for s in self.sources])

    def read_new(self, argument: str, values: Any) -> np.ndarray:
        """Columns are matched by name if they have names, and else by position.

        A flat sequence is one row, unless the fit had just one column.
        """
        table, named = as_table(argument, values), has_names(values)
        if not named and len(self.order) > 1 and count_axes(values) == 1:
            table = table.T.rename(columns=_name)
            named = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
        if named:
            return self.matrix(argument, table)
        if table.shape[1] != len(self.order):
            raise InputError(
                f"{argument} has {table.shape[1]} columns, but the fit had {len(self.order)}."
            )
        return self.matrix(argument, table.set_axis(self.order, axis=1))


def has_names(values: Any) -> bool:
    """Whether it is a kind of table whose columns have names."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    is_dict = isinstance(values, Mapping) and not hasattr(values, "toarray")
    return is_dict or hasattr(values, "columns") or bool(fields)


def count_axes(values: Any) -> int:
    """Unlike `np.ndim`, it takes ragged rows, and asks of an object only that it be an array."""
    return values.ndim if hasattr(values, "ndim") else np.asarray(values, object).ndim


def as_table(argument: str, values: Any) -> pd.DataFrame:
    """Columns without names become x0, x1 and so on."""
    named = has_names(values) or bool(getattr(values, "name", None))
    try:
        table = _as_frame(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} must be a table with a row for each case and columns of one length "
            f"({error})."
        ) from error
    names = [_name(label) if named else f"x{i}" for i, label in enumerate(table.columns)]
    _check_distinct(argument, names)
    return table.set_axis(names, axis=1)


def learn_encoding(table: pd.DataFrame, with_baseline: list[Name]) -> Encoding:
    """Text gets an indicator for each level, so that no level is special.

    The first level is left out if there are just two, or if the column is in `with_baseline`.
    """
    sources, labels = [], []
    for name, dtype in table.dtypes.items():
        levels = None if dtype.kind in "biuf" else _levels(name, table[name])
        if levels is None:
            sources.append(Source(name))
        elif labels_rows(len(levels), len(table)):
            labels.append(name)
        else:
            baseline = len(levels) == 2 or (name in with_baseline and len(levels) > 2)
            sources.append(Source(name, levels, int(baseline)))
    encoding = Encoding(sources, labels, list(table.columns))
    _check_distinct("X", encoding.names)
    return encoding


def labels_rows(levels: int, rows: int) -> bool:
    """Whether text with this many levels is set aside."""
    return levels > max(_LEVELS_ALWAYS_ALLOWED, _LEVELS_PER_ROW * rows)


def _as_frame(values: Any) -> pd.DataFrame:
    """Any table as a pandas frame, without a copy where that can be avoided."""
    if hasattr(type(values), "toarray"):  # SciPy's sparse matrices, of which one kind is a dict
        values = values.toarray()
    if isinstance(values, pd.DataFrame | pd.Series | Mapping):
        return pd.DataFrame(values)
    if hasattr(values, "get_columns"):  # Polars, whose own conversion needs PyArrow
        return pd.DataFrame({column.name: column.to_numpy() for column in values.get_columns()})
    if isinstance(values, list | tuple):
        if len({np.size(row) for row in values}) > 1:
            raise ValueError("its rows differ in size")
        values = np.array(values, object)
        return pd.DataFrame(values).infer_objects()
    array = values if np.ma.isMA(values) else np.asarray(values)
    if array.dtype.kind == "V" and array.dtype.names is None:  # bfloat16 and its kin
        array = array.astype(float)
    return pd.DataFrame(
        array, columns=[values.name] if hasattr(values, "name") else None, copy=False
    )


def _name(label: Any) -> Name:
    """A column's name as JSON can hold it."""
    return int(label) if isinstance(label, int | np.integer) else str(label)


def _check_distinct(argument: str, names: list[Name]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{argument} has more than one column named {repeated[0]!r}. Rename one.")


def _all_numbers(table: pd.DataFrame) -> bool:
    return all(dtype.kind in "biuf" for dtype in table.dtypes)


def _levels(name: Name, column: pd.Series) -> list[str] | None:
    """None for a column that is mostly numbers, in which a stray word is then an error."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(map(_level, column.cat.remove_unused_categories().cat.categories)) or None
    present = column.dropna()
    if pd.api.types.infer_dtype(present).startswith(("date", "time", "period", "complex")):
        raise InputError(
            f"Column {name!r} of X holds {pd.api.types.infer_dtype(present)} values. Turn it into "
            "real numbers or text, or leave it out."
        )
    if 2 * sum(map(is_number, present)) >= len(present):
        return None
    return sorted(set(map(_level, present)))


def _level(value: Any) -> str:
    """A missing value makes floats of whole numbers, which must still match."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def _encode(argument: str, source: Source, column: pd.Series) -> np.ndarray:
    """One column of the table as numbers, or as the indicators of its levels."""
    if source.levels is None:
        return read_numbers(f"Column {source.name!r} of {argument}", column)
    missing, values = column.isna().to_numpy(), column.tolist()
    positions = {level: i for i, level in enumerate(source.levels)}
    codes = np.array([positions.get(v if type(v) is str else _level(v), -1) for v in values], int)
    if len(unknown := np.flatnonzero(~missing & (codes < 0))):
        raise InputError(
            f"Column {source.name!r} of {argument} has {_level(values[unknown[0]])!r} at "
            f"{row_name(column, unknown[0])}. The fit knows only {in_brief(source.levels)}."
        )
    indicators = codes[:, None] == np.arange(source.first, len(source.levels))
    return np.where(missing[:, None], np.nan, indicators)
