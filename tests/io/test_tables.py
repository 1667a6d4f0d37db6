import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbayes import InputError
from jaxbayes.io._cells import parse_numbers, parse_positions
from jaxbayes.io._tables import read_table

CLEAN = "day,débit\n2024-01-13,1120.5\n2024-02-01,-3\n2024-02-02,\n"


def cells(*texts):
    return pd.Series(texts, range(2, 2 + len(texts)), object, "c")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode(),
        ("Flow, by day\n\n" + CLEAN.replace("\n", "\n,\n")).encode(),
        ("Flow,\n" + CLEAN.upper()).encode(),
        "day;débit\n13.01.2024;1.120,5\n01.02.2024;\u22123\n02.02.2024;NA\n".encode(),
        'day , débit,\n1/13/2024, "1,120.5",\n2/1/2024 , -3 ,\n2/2/2024,#N/A,\n'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    table = read_table(str(tmp_path / "t"))
    day, flow = (table.cells[table.find(name)] for name in ("day", "débit"))
    assert list(parse_positions(day, table.delimiter).dt.day_of_year) == [13, 32, 33]
    np.testing.assert_array_equal(parse_numbers(flow, table.delimiter), [1120.5, -3, np.nan])


def test_a_table_with_no_header_loses_no_row(tmp_path):
    (tmp_path / "t").write_text("1  2.5\n2 3.5\n")
    assert read_table(str(tmp_path / "t")).cells["2"].tolist() == ["2.5", "3.5"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of numbers"),
        (b"a,b\n1,2\n3,4,5\n", "Line 3 .* has 3 fields"),
        (b"value\n1,5\n2,5\n", "Line 2 .* has 2 fields"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged gzip"),
    ],
)
def test_a_file_that_is_no_table_says_why(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(str(tmp_path / "t"))


def test_what_can_be_read_two_ways_needs_an_option():
    with pytest.raises(InputError, match=r"'1,120' on line 2.*--decimal"):
        parse_numbers(cells("1,120", "963"), ",")
    with pytest.raises(InputError, match="--decimal"):
        parse_numbers(cells("1.120", "963"), ";")
    assert parse_numbers(cells("1.120"), ";", ",").tolist() == [1120]
    with pytest.raises(InputError, match=r"'01/02/2024' on line 3.*--date-format"):
        parse_positions(cells("01/01/2024", "01/02/2024"), ",")
    assert parse_positions(cells("01/02/2024"), ",", date_format="%d/%m/%Y")[2].month == 2


@pytest.mark.parametrize("first", ["1", "2024-01-01"])
def test_a_stray_word_is_an_error_that_names_the_line(first):
    with pytest.raises(InputError, match="'Total' on line 4"):
        parse_positions(cells(first, first, "Total"), ",")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_survive_either_decimal_mark(values):
    assert parse_numbers(cells(*map(repr, values)), ",").tolist() == values
    commas = (repr(value).replace(".", ",") for value in values)
    assert parse_numbers(cells(*commas), ";", ",").tolist() == values
