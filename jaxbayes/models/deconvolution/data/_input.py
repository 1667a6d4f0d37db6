"""The user's measurements in long or wide form: checked, and put in order of subject."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, warn
from jaxbayes.io._columns import check_same_order, column_label, read_numbers, row_name
from jaxbayes.io._labels import plain_labels
from jaxbayes.io._predictors import as_table, has_names

MIN_SUBJECTS = 5


class Measurements(NamedTuple):
    """A row for each value, those of a subject together.

    Attributes:
        sd: Of the error: one number, one for each row, or None if it was not given.
        counts: The rows of each subject.
        subjects: Their names, in order of first appearance.
        rows: Each value's row in the user's table. A fit does not keep them.
    """

    y: np.ndarray
    sd: np.ndarray | None
    counts: np.ndarray
    subjects: pd.Index
    label: str
    rows_dropped: int
    rows: np.ndarray | None = None

    def without(self, positions: np.ndarray) -> "Measurements":
        """Less these values, and less any subject that has no other."""
        if not len(positions):
            return self
        counts = self.counts_without(positions)
        sd = np.delete(self.sd, positions) if self.sd is not None and self.sd.ndim else self.sd
        y, names = np.delete(self.y, positions), self.subjects[counts > 0]
        return self._replace(y=y, sd=sd, counts=counts[counts > 0], subjects=names, rows=None)

    def counts_without(self, positions: np.ndarray) -> np.ndarray:
        """How many other values each subject has."""
        owners = np.searchsorted(np.cumsum(self.counts), positions, "right")
        return self.counts - np.bincount(owners, minlength=len(self.counts))


def read_measurements(
    y: Any, subject: Any, error_sd: Any, least: int = MIN_SUBJECTS
) -> Measurements:
    """Missing values are left out. There must be `least` subjects."""
    values = _read_table("y", y)
    sd = None if error_sd is None else _read_sd(error_sd, values.shape)
    wide, present = values.shape[1] > 1, ~np.isnan(values)
    if subject is not None and wide:
        raise InputError(
            f"y has {values.shape[1]} columns, so each row is a subject and its columns are the "
            "replicates. Leave `subject` out, or give y as one column."
        )
    check_same_order("y", y, "subject", subject)
    check_same_order("y", y, "error_sd", error_sd)
    if sd is not None:
        _check_sd(error_sd, sd, present)
        sd = sd[present] if sd.ndim else sd
    kept = present.any(1) if wide else present[:, 0]
    if dropped := int(len(kept) - kept.sum()):
        warn(
            f"Dropped {dropped} of {len(kept)} rows with no value; the first is "
            f"{row_name(y, np.argmin(kept))}."
        )
    values = values[present] if wide or dropped else values[:, 0]
    rows = np.nonzero(present)[0]
    if subject is None:
        names = y.index if isinstance(y, pd.Series | pd.DataFrame) else pd.RangeIndex(len(kept))
        names, counts = names[kept] if dropped else names, present.sum(1)[kept]
    else:
        codes, names = _read_subjects(subject, kept)
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
        values, sd = values[order], sd if sd is None or not sd.ndim else sd[order]
        rows = rows[order]
    if len(names) < least:
        raise InputError(f"Too few subjects: at least {least} are needed, not {len(names)}.")
    if sd is not None and sd.ndim and np.ptp(sd) == 0:
        sd = np.array(sd[0])
    label = column_label(y, "y")
    return Measurements(values, sd, counts, plain_labels(names), label, dropped, rows)


def _read_table(name: str, values: Any) -> np.ndarray:
    """(row, replicate), with NaN in the gaps. Lists of replicates may differ in length."""
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]) == 1:
        if not all(np.ndim(row) == 1 for row in values):
            raise InputError(f"{name} mixes single values with lists of replicates.")
        values = pd.DataFrame(itertools.zip_longest(*values)).T
    if not has_names(values) and (isinstance(values, list | tuple) or np.ndim(values) < 2):
        return read_numbers(name, values)[:, None]
    table = as_table(name, values)
    if table.shape[1] == 0:
        raise InputError(f"{name} has no columns.")
    return np.column_stack([read_numbers(f"Column {c!r} of {name}", table[c]) for c in table])


def _read_sd(error_sd: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One number, or else an array of y's shape."""
    sd = _read_table("error_sd", error_sd)
    if sd.size == 1:
        return np.array(sd.item())
    if sd.shape not in (shape, (shape[0], 1)):
        each = f"one for each of y's {shape[0]} rows" + ", or one for each cell" * (shape[1] > 1)
        raise InputError(f"error_sd must be one number, or {each}; it has {sd.size} values.")
    return np.broadcast_to(sd, shape)


def _check_sd(error_sd: Any, sd: np.ndarray, present: np.ndarray) -> None:
    if not sd.ndim:
        if not sd >= 0:
            raise InputError(f"error_sd must be 0 or more; got {sd}.")
    elif len(bad := np.argwhere(present & ~(sd >= 0))):
        row, column = bad[0]
        raise InputError(
            f"error_sd is {sd[row, column]} at {row_name(error_sd, row)}. Each value needs a "
            "standard deviation of 0 or more."
        )


def _read_subjects(subject: Any, kept: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Each kept row's subject as a number, and their names."""
    if isinstance(subject, str) or not np.iterable(subject):
        raise InputError(f"subject must be a column with a name for each row; got {subject!r}.")
    if not isinstance(subject, pd.Series | pd.Index | pd.Categorical | list | tuple):
        subject = np.asarray(subject) if hasattr(subject, "__array__") else list(subject)
    if getattr(subject, "ndim", 1) != 1 or len(subject) != len(kept):
        size = " x ".join(map(str, getattr(subject, "shape", [len(subject)])))
        raise InputError(f"subject must be one column of {len(kept)} names, like y; it has {size}.")
    names = pd.Series(subject).reset_index(drop=True)[kept]
    if names.isna().any():
        raise InputError(
            f"subject is missing at {row_name(subject, names.isna().idxmax())}. Name the "
            "subject, or leave the row out."
        )
    codes, distinct = pd.factorize(names)
    return codes, pd.Index(distinct, name=column_label(subject, "subject"), tupleize_cols=False)
