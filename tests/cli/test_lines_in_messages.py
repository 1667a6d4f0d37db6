"""A command's messages send the user to a line of the file, not to a position in an array."""

from pathlib import Path

import pytest

import jaxbayes as jb
from jaxbayes.cli._columns import choose_regression, parse_regression
from jaxbayes.cli._curve_columns import Columns, parse_columns
from jaxbayes.cli._main import main
from jaxbayes.io._cases import read_cases
from jaxbayes.io.tables._read import read_table
from jaxbayes.models.curves._data import read_series
from jaxbayes.models.deconvolution.data._input import read_measurements

pytestmark = pytest.mark.quick


def read_regression(file):
    table = read_table(file)
    return parse_regression(table, choose_regression(table, {}), {})


@pytest.fixture
def write(tmp_path, monkeypatch):
    """The given row is the table's second, and is on line 6."""
    monkeypatch.chdir(tmp_path)
    rest = "".join(f"{i % 4},{i},{i % 3 + 1},{'pq'[i % 2]}\n" for i in range(4, 12))
    return lambda row: Path("t.csv").write_text(f"Title\n\ny,a,b,line\n1,2,3,p\n\n{row}\n{rest}")


@pytest.mark.parametrize(
    ("row", "arguments", "message"),
    [
        ("1,2,-3,p", "curve --x=a --y=y --noise-sd=b", "is -3 at line 6."),
        ("1,1e999,3,p", "curve --x=a --y=y", "infinite at line 6."),
        ("1,,3,p", "select", "the first is line 6."),
        ("1,1e999,3,p", "density", "infinite at line 6."),
        ("lost,2,3,p", "select", "'lost' on line 6, which is not a number."),
        ("1,2,3,p", "select --y=line", "'p' at line 4, but must hold numbers. It is binary"),
        ("1,2,-3,p", "deconvolve --y=y --error-sd=b", "is -3.0 at line 6."),
        ("1,2,-3,p", "deconvolve --y=y,a --error-sd=b --subject=line", "is -3.0 at line 6."),
    ],
)
def test_errors(write, capsys, row, arguments, message):
    write(row)
    assert main([*arguments.split(), "t.csv"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "read",
    [
        lambda x, y: read_series(x["a"], y),
        lambda x, y: read_cases(x, y, "error"),
        lambda x, y: read_measurements(y, None, 1.0),
    ],
)
def test_dropped_rows(write, read):
    write(",2,3,p")
    x, y = read_regression("t.csv")
    with pytest.warns(jb.FitWarning, match=r"the first is line 6\."):
        read(x, y)
    with pytest.warns(jb.FitWarning, match=r"the first is row 1 \(counting from 0\)"):
        read(x.reset_index(drop=True), y.reset_index(drop=True))


def test_an_unseen_level(write):
    write("1,2,3,q")
    encoding = read_cases(*read_regression("t.csv"), "error").encoding
    write("1,2,3,r")
    with pytest.raises(jb.InputError, match=r"'r' at line 6\."):
        encoding.read_new("X_new", read_regression("t.csv")[0])


def test_a_column_may_be_named_line_too(write):
    write("1,2,3,q")
    table = read_table("t.csv")
    x, _, _ = parse_columns(table, Columns(x=None, y="y", noise_sd=None, by="line"), {})
    assert x.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
