"""What pyarrow reads at once equals what is read line by line, errors and warnings included."""

import warnings
from collections import Counter
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from jaxbayes import InputError
from jaxbayes.io.tables import _arrow_text, _read
from jaxbayes.io.tables._read import Reading, read_table

pytestmark = pytest.mark.quick
KINDS = [
    ["1.5", "-2.25", "3", "1e-3", ".5", "7.", "0.1234567890123456789", "1.234"],
    ["1,5", "-2,25", "3", "1,234"],
    ["1", "20", "007", "-4", "9007199254740993"],
    ["red", "Red", "dark blue", "é", "e\u0301", "none", " red"],
    ["2024-01-31", "2024-02-01 12:30:00", "1651-01-01T00:00:00.25"],
    ["2024-01-31T10:00:00+01:00", "2024-07-01T10:00:00+01:00"],
    ["2024-01-31 10:00:00Z", "2024-07-01 10:00:00-05:00"],
    ["07.2023", "11.2023", "12.2023"],
    ["85%", "7.5%"],
]
ODD = [
    *("", "", "NA", "nan", "nAn", "-", "None", "-nan", "inf", "1e999", "0x10", "+1", " 2 ", "1_0"),
    *(
        "1.2.3",
        "1,200.5",
        "(3)",
        "\u22124",
        "\uff15",
        "\xa0",
        "\ufeff1",
        "Total",
        "# note",
        "#",
        "#N/A",
    ),
    *('"', '"a', 'b"', ' "c"', '"d"e', '"f\ng"', '"h\r\n1,2"', '"1.5"', '""', "\r", "\0", "\x1a"),
    *("2024-02-30", "2024-01-31 24:00:00", "2024-01-31 10", "2024-01-31T10:00:00.123456789", "\t"),
]


def random_file(rng):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    delimiter, ending, rate = pick(",,;;\t| "), pick(["\n", "\r\n"]), pick([0, 0.02, 0.1])
    kinds = [pick(KINDS) for _ in range(rng.integers(1, 5))]

    def cell(kind):
        text = pick(ODD if rng.random() < rate else kind)
        return f'"{text}"' if delimiter in text or rng.random() < 0.02 else text

    lines = [delimiter.join("abcd"[: len(kinds)])] * pick([1, 1, 1, 0])
    for _ in range(rng.integers(1, 16)):
        width = len(kinds) if rng.random() > rate else rng.integers(len(kinds) + 1)
        lines.append(delimiter.join(map(cell, kinds[:width])))
    text = pick(["", "", "\ufeff", "Title\n\n"]) + ending.join(lines) + ending * pick([0, 1, 1, 2])
    return text.encode(), Reading(decimal=pick([None, None, ".", ","]), delimiter=delimiter)


def outcome(read):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            found = read()
        except InputError as error:
            found = str(error)
    if isinstance(found, pd.Series):
        found = found.dtype.kind, found.name, list(found.index), list(map(str, found))
    return found, [str(warning.message) for warning in said]


def every_reading(path, reading):
    table, said = outcome(lambda: read_table(str(path), reading))
    if isinstance(table, str):
        return table, said
    ways = "text", "numbers", "positions", "levels", "numbers_or_levels", "is_filled"
    readings = [outcome(getattr(column, way)) for column in table.columns for way in ways]
    readings += [outcome(partial(column.labels, table.columns)) for column in table.columns]
    return table.names, list(table.gaps), said, readings


def compare(path, files):
    """Counts the files that pyarrow took, and those of which it typed a column."""
    counts = Counter()

    def counted(*arguments):
        columns = _arrow_text.read_regular(*arguments)
        counts["taken"] += columns is not None
        counts["typed"] += any(column.typed is not None for column in columns or [])
        return columns

    for content, reading in files:
        path.write_bytes(content)
        with mock.patch.object(_read, "read_regular", counted):
            at_once = every_reading(path, reading)
        with (
            mock.patch.object(_read, "read_regular", return_value=None),
            mock.patch.object(_read, "as_cells", lambda text: np.array(text, object)),
        ):
            assert at_once == every_reading(path, reading), (content, reading)
    return counts


@pytest.fixture
def short_samples(monkeypatch):
    """So that what comes further down can differ from the first rows."""
    monkeypatch.setattr(_read, "_ROWS_FOR_TYPES", 2)
    monkeypatch.setattr("jaxbayes.io.tables._arrow_cells._SAMPLED", 2)


@pytest.mark.parametrize(
    "start",
    [
        "a,b\n1.5,2\n2.5,3\n{},4\n",
        "a b\nx 2\ny 3\n{} 4\n",
        "a;b\n1;2\n3;4\n{};4\n",
        "a;b\n1;2,5\n3;4,5\n5;{}\n",
    ],
)
def test_both_ways_agree_on_one_odd_cell_below_plain_numbers(tmp_path, short_samples, start):
    files = [(start.format(cell).encode(), None) for cell in [*ODD, "1.234", '"1,234"']]
    assert compare(tmp_path / "t", files)["taken"] > 20


@pytest.mark.parametrize("piece", [40, 2**19])
def test_both_ways_agree_on_random_files(tmp_path, monkeypatch, short_samples, piece):
    monkeypatch.setattr(_arrow_text, "_LARGEST_PIECE", piece)
    rng = np.random.default_rng(piece)
    counts = compare(tmp_path / "t", (random_file(rng) for _ in range(150)))
    assert counts["taken"] > 60
    assert counts["typed"] > 15


@pytest.mark.parametrize("seed", range(3))
def test_parquet_agrees_with_its_text(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "t": pd.Timestamp("2024") + pd.to_timedelta(rng.integers(10**8, size=30), "s"),
            "real": rng.normal(size=30),
            "single": rng.normal(size=30).round(2).astype(np.float32),
            "whole": pd.array(rng.integers(100, size=30)),
            "word": rng.choice(["a", " b", "NA"], 30),
            "level": pd.Categorical(rng.choice(["low", "high"], 30)),
            "flag": pd.array(rng.random(30) < 0.5),
            "quoted": rng.normal(size=30).astype(str),
        }
    ).mask(rng.random((30, 8)) < 0.1)
    frame.to_parquet(tmp_path / "typed")
    frame.to_csv(tmp_path / "text", index=False)
    typed, text = (read_table(str(tmp_path / name)) for name in ("typed", "text"))
    assert [c.name for c in typed.columns if c.typed is not None] == list(frame)[:4]
    for name in frame:
        for way in "positions", "numbers_or_levels", "is_filled":
            assert outcome(getattr(typed[name], way)) == outcome(getattr(text[name], way))


def test_a_clean_file_has_no_text_to_hold_and_a_late_fault_has_its_line(tmp_path):
    rows = "".join(f"{i},{i / 8}\n" for i in range(3000))
    (path := tmp_path / "t").write_text(f"x,y\n{rows}")
    table = read_table(str(path))
    np.testing.assert_array_equal(table["y"].typed, np.arange(3000) / 8)
    path.write_text(f"x,y\n{rows}\n3000,oops\n{rows}")
    with pytest.raises(InputError, match="'oops' on line 3003"):
        read_table(str(path))["y"].numbers()
    with pytest.raises(InputError, match="changed while it was being read"):
        table["y"].text()
