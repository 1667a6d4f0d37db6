"""Sets aside the rows of a regression that have a fill code or a huge value, in y or in X."""

import numpy as np

from jaxbayes.checks._extremes import NINES, describe_extremes, extreme_rows, is_nines
from jaxbayes.io._cases import MIN_ROWS, Cases

_SAMPLE_ROWS, _BLOCK_COLUMNS = 1000, 1024
# Half the gaps that `extreme_rows` asks for, since a sample's median is not the column's.
_GAP, _GAP_FOR_NINES = 50, 2.5
# The chance that some column of a table with heavy tails is taken for one with a fill code.
_FALSE_ALARMS = 0.005
# The values that a tail is estimated from, and the lightest tail that is believed.
_TAIL_ROWS, _LEAST_TAIL_INDEX = 20, 0.1
# Of honest largest values, at most this share happen to be a run of nines.
_NINES_BY_CHANCE = 0.01


def set_aside_extremes(cases: Cases) -> tuple[Cases, list[str]]:
    """The other rows, and a warning that names the first. All stay if too few would be left."""
    columns = {j: cases.x[:, j] for j in _suspects(cases.x)}
    found = {j: _extremes(values, cases.x.shape[1]) for j, values in columns.items()}
    names = {j: f"Column {cases.encoding.names[j]!r}" for j in columns} | {-1: cases.y_label}
    if len(_suspects(cases.y[:, None])):
        columns[-1], rows = cases.y, _extremes(cases.y, 1)
        found = found if _has_own_column(cases.x, rows) else {-1: rows} | found
    if not (found := {j: rows for j, rows in found.items() if len(rows)}):
        return cases, []

    (first, rows), *others = found.items()
    warning = describe_extremes(names[first], columns[first], rows, cases.row_name(rows[0]))
    if others:
        more = [f"{cases.encoding.names[j]!r} at {cases.row_name(at[0])}" for j, at in others[:4]]
        more += [f"{len(others) - 4} more columns"] * (len(others) > 4)
        warning += f" The same goes for {', '.join(more)}."
    keep = np.ones(len(cases.y), bool)
    keep[np.concatenate(list(found.values()))] = False
    left_out = np.count_nonzero(~keep)
    if keep.sum() < max(MIN_ROWS, len(keep) / 2) or np.ptp(cases.y[keep]) == 0:
        done = f"They are in {left_out} of {len(keep)} rows, too many to leave out, and were fitted"
    else:
        cases = cases.only(keep)
        done = f"The fit leaves out {'that row' if left_out == 1 else f'those {left_out} rows'}"
    cure = "Correct such values or make them missing, or if they are real, take logs."
    return cases, [f"{warning} {done}. {cure}"]


def _suspects(x: np.ndarray) -> list[int]:
    """The columns whose farthest value could lie past a gap. Sorting every column would be slow."""
    whole = len(x) <= _SAMPLE_ROWS
    sample = x if whole else x[np.random.default_rng(0).choice(len(x), _SAMPLE_ROWS, False)]
    ends, suspects = np.stack([x.min(0), x.max(0)], 1), []
    for first in range(0, x.shape[1], _BLOCK_COLUMNS):
        part = slice(first, first + _BLOCK_COLUMNS)
        halves = np.sort(sample[:, part].T / 2)
        middle = halves[:, (len(sample) - 1) // 2, None]
        distances = np.sort(np.abs(np.hstack([halves, ends[part] / 2]) - middle))
        outer = distances[:, 2 * len(sample) // 5 :]
        gaps = np.where(is_nines(ends[part]).any(1), _GAP_FOR_NINES, _GAP)
        parted = (outer[:, 1:] / gaps[:, None] > outer[:, :-1]) & (outer[:, :-1] > 0)
        # The sample of a sparse column may hold none of its ordinary values.
        unseen = (distances[:, -4] == 0) & (distances[:, -1] > 0) & (not whole)
        # Where a code is in most rows, it is the median, and the ordinary values are all far.
        coded = (np.abs(middle[:, 0]) >= NINES[0] / 2) & (distances[:, len(sample) // 3] == 0)
        suspects += (first + np.flatnonzero(parted.any(1) | unseen | coded)).tolist()
    return suspects


def _extremes(values: np.ndarray, tries: int) -> np.ndarray:
    """The `extreme_rows`, unless they are a heavy tail."""
    if len(rows := _code_in_most_rows(values)):
        return rows
    rows = extreme_rows(values)
    return rows if len(rows) and stand_apart(values, rows, tries) else rows[:0]


def _code_in_most_rows(values: np.ndarray) -> np.ndarray:
    """The rows at the median, if they are over half, and it dwarfs the others, which vary."""
    code = np.quantile(values, 0.5, method="lower")
    rows, rest = np.flatnonzero(values == code), np.unique(values[values != code])
    if 2 * len(rows) <= len(values) or len(rest) < 2:
        return rows[:0]
    gap = 2 * (_GAP_FOR_NINES if is_nines(code) else _GAP)
    return rows if abs(code) / gap > np.abs(rest).max() else rows[:0]


def stand_apart(values: np.ndarray, rows: np.ndarray, tries: int) -> bool:
    """Whether these, the farthest values, lie farther out than chance allows in `tries` columns.

    In a Pareto tail, the log of the ratio of the two largest values is exponential. Its mean is
    the tail index, of which Hill's (1975) estimate is gamma.
    """
    distances = np.abs(values / 2 - np.quantile(values, 0.5, method="lower") / 2)
    rest = np.delete(distances, rows)
    if len(tail := np.log(np.sort(rest[rest > 0]))) < 3:
        return False
    tail = tail[-1 - min(_TAIL_ROWS, len(tail) // 2) :]
    count, index = len(tail) - 1, max(np.mean(tail[1:] - tail[0]), _LEAST_TAIL_INDEX)
    gap = np.log(distances[rows].min()) - tail[-1]
    # No tail is taken to be heavier than Cauchy's squared, whose index is 2.
    chance = min((1 + gap / (count * index)) ** -count, np.exp(-gap / 2))
    if is_nines(values[rows]).all():
        chance *= _NINES_BY_CHANCE
    return bool(chance * tries < _FALSE_ALARMS)


def _has_own_column(x: np.ndarray, rows: np.ndarray) -> bool:
    """Whether some column marks just these rows, so that their y may be its large effect."""
    if len(rows) < 2:
        return False
    usual = x[np.setdiff1d(np.arange(len(rows) + 1), rows)[0]]
    marking = np.flatnonzero((x[rows[:2]] != usual).all(0))
    return any(np.array_equal(np.flatnonzero(x[:, j] != usual[j]), rows) for j in marking)
