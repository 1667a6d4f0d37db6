import csv
import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbayes import FitWarning, InputError
from jaxbayes.io.tables._dates import parse_positions
from jaxbayes.io.tables._numbers import Marks, parse_numbers
from jaxbayes.io.tables._read import Reading, read_table

pytestmark = pytest.mark.quick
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
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    table = read_table(str(tmp_path / "t"))
    assert list(table["day"].positions().dt.day_of_year) == [13, 32, 33]
    np.testing.assert_array_equal(table["débit"].numbers(), [1120.5, -3, np.nan])


def test_a_table_with_no_header_loses_no_row(tmp_path):
    (tmp_path / "t").write_text("1  2.5\n2 3.5\n")
    assert read_table(str(tmp_path / "t"))["2"].text().tolist() == ["2.5", "3.5"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of numbers"),
        (b"a,b\n1,2\n3,4,5\n", "Line 3 .* has 3 fields"),
        (b"value\n1,5\n2,5\n", "Line 2 .* has 2 fields"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (b"PAR1\0\0", "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0", "an .xls or a locked workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged gzip"),
    ],
)
def test_a_file_that_is_no_table_says_why(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(str(tmp_path / "t"))


def test_accountants_negatives_and_full_width_digits_are_numbers():
    found = parse_numbers(cells("(1,200.5)", "3.5-", "\uff0d\uff12\uff0e\uff15"), Marks())
    assert found.tolist() == [-1200.5, -3.5, -2.5]


def test_a_row_of_totals_is_pointed_out(tmp_path):
    (tmp_path / "t").write_text("id,v\na,1\nb,2\nGrand Total,3\n")
    with pytest.warns(FitWarning, match="Line 4 says 'Grand Total'"):
        read_table(str(tmp_path / "t"))


def test_what_can_be_read_two_ways_needs_an_option():
    with pytest.raises(InputError, match=r"'1,120' on line 2.*--decimal"):
        parse_numbers(cells("1,120", "963"), Marks())
    with pytest.raises(InputError, match="--decimal"):
        parse_numbers(cells("1.120", "963"), Marks(";"))
    assert parse_numbers(cells("1.120"), Marks(";", ",")).tolist() == [1120]
    with pytest.raises(InputError, match=r"'01/02/2024' on line 3.*--date-format"):
        parse_positions(cells("01/01/2024", "01/02/2024"), Marks())
    assert parse_positions(cells("01/02/2024"), Marks(), date_format="%d/%m/%Y")[2].month == 2


@pytest.mark.parametrize("first", ["1", "2024-01-01"])
def test_a_stray_word_is_an_error_that_names_the_line(first):
    with pytest.raises(InputError, match="'Total' on line 4"):
        parse_positions(cells(first, first, "Total"), Marks())


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_survive_either_decimal_mark(values):
    assert parse_numbers(cells(*map(repr, values)), Marks()).tolist() == values
    commas = (repr(value).replace(".", ",") for value in values)
    assert parse_numbers(cells(*commas), Marks(";", ",")).tolist() == values


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


NAMES = st.lists(
    st.text("abé$, <", min_size=1, max_size=6).map("c{}z".format),
    min_size=2,
    max_size=4,
    unique=True,
)
CENTS = st.one_of(st.none(), st.integers(-(10**9), 10**9))
TEXT_FORMS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
        "marks": st.sampled_from([",.", "\t.", "\t,", ";,", ";.", "|."]),
        "grouped": st.booleans(),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "#N/A", "null", "-"]),
        "title": st.sampled_from([[], [["Flows"], []], [["2024"], ["By site"], []]]),
        "pad": st.sampled_from(["", " "]),
    }
)


def write_text(path, rows, encoding, marks, grouped, ending, missing, title, pad):
    swap = str.maketrans(".,", ",." if marks[1] == "," else ".,")

    def shown(cell):
        if isinstance(cell, float):
            return format(cell, ",.2f" if grouped else ".2f").translate(swap) + pad
        return missing if cell is None else cell + pad

    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=marks[0], lineterminator=ending)
        writer.writerows([*title, *([*map(shown, row)] for row in rows)])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(NAMES, st.data(), st.one_of(st.sampled_from(["xlsx", "parquet"]), TEXT_FORMS))
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_any_table_survives_any_way_of_saving_it(tmp_path_factory, names, data, form):
    row = st.lists(CENTS, min_size=len(names) - 1, max_size=len(names) - 1)
    rows = [
        [float(i), *(None if cents is None else cents / 100 for cents in others)]
        for i, others in enumerate(data.draw(st.lists(row, min_size=2, max_size=8)))
    ]
    rows.append([0.5] * len(names))
    path, expected = tmp_path_factory.getbasetemp() / "any", np.array(rows, float)
    if form == "xlsx":
        write_workbook(path, data=[["Flows"], [], names, *rows])
    elif form == "parquet":
        pd.DataFrame(expected, columns=names).to_parquet(path)
    else:
        write_text(path, [names, *rows], **form)
    table = read_table(str(path))
    assert table.names == names
    found = [table[name].numbers() for name in names]
    np.testing.assert_array_equal(np.column_stack(found), expected)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.one_of(st.binary(), st.text('ab1.,;"\n\t -:').map(str.encode)))
@pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "bytes").write_bytes(content)
    try:
        table = read_table(str(path))
        column = table.columns[0].positions()
    except InputError as error:
        message = str(error)
    else:
        message = ""
        assert column.index.equals(table.lines)
    assert "\n" not in message


def test_typed_cells_ignore_the_options_that_are_meant_for_text(tmp_path):
    day = datetime.datetime(2024, 2, 1)
    rows = [
        ["day", "v", "at"],
        [day, 1.234, datetime.time(1)],
        [day.replace(hour=6), "2,5", "2:00:00"],
    ]
    table = read_table(write_workbook(tmp_path / "t", data=rows), Reading(decimal=","))
    assert table["v"].numbers().tolist() == [1.234, 2.5]
    assert table["day"].positions("%m/%d/%Y").tolist() == [day, rows[2][0]]
    assert table["at"].positions().dt.total_seconds().tolist() == [3600, 7200]


def test_the_sheet_that_is_read_is_named_or_chosen(tmp_path):
    sheets = {"Notes": [["About"]], "Old": [["v"], [1]], "New": [["v"], [2], ["#DIV/0!"]]}
    path = write_workbook(tmp_path / "t", **sheets)
    with pytest.warns(FitWarning, match="Read the sheet 'Old', and not 'Notes', 'New'"):
        assert read_table(path)["v"].text().tolist() == ["1"]
    with pytest.raises(InputError, match="'#DIV/0!' on line 3"):
        read_table(path, Reading("new"))["v"].numbers()
    with pytest.raises(InputError, match="No sheet is named 'Nwe'"):
        read_table(path, Reading("Nwe"))


def test_parquet_keeps_an_index_of_zoned_dates_and_long_whole_numbers(tmp_path):
    times = pd.date_range("2024-03-30 12:00", periods=2, tz="Europe/Paris", name="t")
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None]), "v": np.float32([0.1, 2])}, times)
    frame.to_parquet(tmp_path / "t")
    table = read_table(str(tmp_path / "t"))
    assert table.names == ["t", "id", "v"]
    assert table["t"].positions().tolist() == times.tolist()
    assert table["id"].text().tolist() == [str(2**60 + 1), ""]
    assert table["v"].numbers().tolist() == [0.1, 2]


@pytest.mark.parametrize(
    ("text", "names", "lines"),
    [
        (",y,a\n0,1,2\n1,3,4", ["y", "a"], [2, 3]),
        ("Exported,2024-01-31\ny,a,b\n1,2,3", ["y", "a", "b"], [3]),
        ("colour,size\nred,large\nblue,small", ["colour", "size"], [2, 3]),
        ("x,y,\n1,2,\nsee,the,note\n3,4,", ["x", "y", "3"], [2, 3, 4]),
        (",y\n0,oops\n1,2\n2,3", ["y"], [2, 3, 4]),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(tmp_path, text, names, lines):
    (tmp_path / "t").write_text(text)
    table = read_table(str(tmp_path / "t"))
    assert (table.names, list(table.lines)) == (names, lines)


def test_a_header_with_numbers_for_names_is_taken_with_a_warning(tmp_path):
    (tmp_path / "t").write_text("0,1,y\n5,6,7\n")
    with pytest.warns(FitWarning, match="Line 1 was taken as the header"):
        assert read_table(str(tmp_path / "t")).names == ["0", "1", "y"]
