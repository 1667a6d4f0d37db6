"""A file's columns, found by their names."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError
from jaxbayes.io.tables._cells import find_name, name_key
from jaxbayes.io.tables._column import Column


@dataclass(frozen=True)
class Table:
    """Columns whose rows go by the line of the file that they are on.

    Attributes:
        names: Of the columns that are used unless others are named. Row numbers are not.
        gaps: The blank lines among the rows.
        other_names: Further names of some columns, by their `name_key`.
        advice: For one who names a column that is not there.
    """

    columns: list[Column]
    names: list[str]
    gaps: np.ndarray = field(default_factory=lambda: np.array([], int))
    other_names: Mapping[str, str] = field(default_factory=dict)
    advice: str = ""

    @property
    def lines(self) -> pd.Index:
        return self.columns[0].lines

    @property
    def all_names(self) -> list[str]:
        return [column.name for column in self.columns]

    def __getitem__(self, name: str) -> Column:
        if not self.has(name):
            name = self.other_names.get(name_key(name), name)
        alike = self._by_key.get(name_key(name), [])
        try:
            found = find_name(name, [c.name for c in alike] or self.all_names, "column")
        except InputError as error:
            raise InputError(f"{error} {self.advice}".strip()) from None
        return next(column for column in alike if column.name == found)

    def has(self, name: str) -> bool:
        return name_key(name) in self._by_key

    def find(self, name: str) -> str:
        """The file's own spelling."""
        return self[name].name

    def find_all(self, entries: Sequence[str]) -> list[str]:
        """For a list that was split at its commas, although a name may hold some."""
        if all(map(self.has, entries)):
            return list(map(self.find, entries))
        found, start = [], 0
        most = 1 + max(name.count(",") for name in self.all_names)
        while start < len(entries):
            stops = range(min(start + most, len(entries)), start, -1)
            stop = next((s for s in stops if self.has(",".join(entries[start:s]))), start + 1)
            found.append(self.find(",".join(entries[start:stop])))
            start = stop
        return found

    def rows(self, lines: pd.Index) -> "Table":
        """The rows on these lines."""
        positions = self.lines.get_indexer(lines)
        return replace(self, columns=[column.take(positions) for column in self.columns])

    def without(self, names: Collection[str]) -> "Table":
        columns = [column for column in self.columns if column.name not in names]
        return replace(self, columns=columns)

    @cached_property
    def _by_key(self) -> dict[str, list[Column]]:
        by_key = defaultdict(list)
        for column in self.columns:
            by_key[name_key(column.name)].append(column)
        return dict(by_key)
