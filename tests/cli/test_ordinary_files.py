"""What each command hands to its fit, for files as people and programs write them."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.cli._main import main

pytestmark = pytest.mark.quick
Y = [1.5, 2.25, 1.75, 5.5, 6.25, 5.75, 6.5, 5.25, 6.1, 5.9, 6.3, 5.4]
DOSES = [85, 65, 50, 30, 85, 65, 20, 30, 85, 65, 50, 30]
IDS = [f"P{i}" for i in range(12)]


def csv(header, *columns, delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command up to its fit, and gives the fit's arguments and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(command, content, *flags):
        found = SimpleNamespace(arguments=None)

        def fit(*arguments, **options):
            found.arguments, found.options = arguments, options
            sys.exit(0)

        for name in "fit_curve", "find_changes", "select_variables", "deconvolve":
            monkeypatch.setitem(vars(jb), name, fit)
        if content is not None:
            Path("t").write_bytes(content if isinstance(content, bytes) else content.encode())
        assert main([command, "t", *flags]) == (2 if found.arguments is None else 0)
        found.said = capsys.readouterr().err
        return found

    return run


@pytest.mark.parametrize(
    ("delimiter", "header"),
    [
        (" ", "time temp pressure"),
        (",", "time,temp,pressure"),
        (",", "time temp pressure"),
        ("\t", 'Run 7, 2024-01-31, probe 3"\ntime\ttemp\tpressure'),
        (" ", "made on 2024-01-31\n\ntime temp pressure"),
    ],
)
@pytest.mark.parametrize("mark", ["# ", "## "])
def test_names_may_be_in_a_comment(run, delimiter, header, mark):
    values = np.column_stack([range(12), Y, DOSES])
    np.savetxt("t", values, delimiter=delimiter, header=header, comments=mark)
    for flags in ["--x=time", "--y=temp"], ["--x=1", "--y=2"]:
        found = run("curve", None, *flags)
        assert ([*map(list, found.arguments)], found.said) == ([[*range(12)], Y], "")


@pytest.mark.parametrize("notes", [{4: '"checked'}, {4: '"', 5: '"'}, {4: '"a, b', 9: '3" pipe'}])
def test_a_quote_that_takes_in_rows_is_an_error(run, notes):
    text = csv("t,y,note", range(12), Y, [notes.get(i, "ok") for i in range(12)])
    assert "error: Line 6 opens a quote" in run("curve", text, "--x=t", "--y=y").said


def test_a_quoted_note_may_run_over_lines(run):
    text = csv("t,y,note", range(12), Y, ['"one,\n# two\n\nand 3"', *["ok"] * 11])
    x, y = run("curve", text, "--x=t", "--y=y").arguments
    assert (list(y), list(x.index[:2])) == (Y, [2, 6])


@pytest.mark.parametrize("form", ["{}%", "${}", "{} €", "{} mg/l", "{}°C", "{}kg", "USD {}"])
def test_a_unit_is_dropped(run, form):
    x, _ = run("select", csv("y,dose", Y, map(form.format, DOSES))).arguments
    assert list(x["dose"]) == DOSES


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["8.5", "<0.5", "<0.5"] * 4, "'<0.5' on line 3, which is a limit"),
        (["8.5 mg", "7 mg", ">90 mg"] * 4, "'>90 mg' on line 4, which is a limit"),
        (["8.5", "7.1", "2.2", *["ND"] * 9], "'ND' on line 5, which is not a number"),
        (["1.5 kg", "2.5 kg", "3.5 kg", "900 g"] * 3, "'900 g' on line 5, which is not a number"),
        (["85%", "20%", "0.5"] * 4, "'0.5' on line 4, which lacks the unit '%'"),
        (["2024-01-17", "2024-01-13"] * 6, "'2024-01-17' on line 2, which is a date"),
        (["17/01/2024", "13/01/2024"] * 6, "'17/01/2024' on line 2, which is a date"),
        (["Jan 2024", "Feb 2024"] * 6, "'Jan 2024' on line 2, which is a date"),
        (["12.2023", "01.2024"] * 6, "'01.2024' on line 3, which is a month"),
    ],
)
def test_what_is_meant_as_a_quantity_is_no_category(run, cells, message):
    assert f"error: Column 'dose' has {message}" in run("select", csv("y,dose", Y, cells)).said


@pytest.mark.parametrize(
    "levels",
    [
        ["1st", "2nd", "3rd"],
        ["<18", "18-64", "65+"],
        ["<50", ">=50"],
        ["Jan", "Feb", "Mar"],
        ["1a", "2a", "2b"],
        ["red", "red; 2; blue"],
        [f"2024-01-{day}" for day in range(10, 22)],
    ],
)
@pytest.mark.parametrize("form", ["{}", '"{}"'])
def test_levels_stay_levels(run, levels, form):
    cells = (levels * 12)[:12]
    found = run("select", csv("y,a,g", Y, DOSES, map(form.format, cells)))
    assert (list(found.arguments[0]["g"]), found.said) == (cells, "")


@pytest.mark.parametrize(("command", "flags"), [("select", []), ("deconvolve", ["--subject=g"])])
def test_labels_that_differ_in_case_get_a_warning(run, command, flags):
    said = run(command, csv("y,g", Y, ["Ctrl", "drug", "ctrl"] * 4), *flags).said
    assert "warning: Column 'g' has 'Ctrl' on line 2 and 'ctrl' on line 4" in said


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_the_numbers_that_pandas_gives_as_names_are_a_header(run, index, width):
    text = pd.DataFrame(np.column_stack([Y] * width)).to_csv(index=index)
    assert list(run("deconvolve", text, "--y=0", "--error-sd=3").arguments[0]) == Y


def test_a_first_line_that_may_be_either_names_the_flag(run):
    text = csv("0", [3, 0, 1, 4, 2, 2])
    found = run("deconvolve", text)
    assert (len(found.arguments[0]), "give --header 1" in found.said) == (7, True)
    for flag, count in ("--header=1", 6), ("--header=none", 7):
        found = run("deconvolve", text, flag)
        assert (len(found.arguments[0]), found.said) == (count, "")


def test_a_curve_that_starts_at_0_1_keeps_its_first_point(run):
    assert list(run("curve", "0,1\n0.5,0.6\n1.5,0.2\n2.5,0.1\n").arguments[1]) == [1, 0.6, 0.2, 0.1]


@pytest.mark.parametrize(
    "names", [["2019", "2020"], ["1", "2"], ["2019-06-30", "2020-06-30"], ["2019Q1", "2019Q2"]]
)
def test_years_and_dates_may_name_columns(run, names):
    text = csv(f"id,{','.join(names)}", IDS, np.add(Y, 130), np.add(Y, 131))
    y, subject, _ = run("deconvolve", text, f"--y={','.join(names)}", "--subject=id").arguments
    assert (len(y), list(subject[::2])) == (24, IDS)


@pytest.mark.parametrize("header", ["level", "Weight, kg", ""])
def test_one_column_may_have_decimal_commas(run, header):
    text = csv(header, [str(y).replace(".", ",") for y in Y])
    assert list(run("curve", text, "--decimal=,").arguments[1]) == Y
    assert "--decimal" in run("curve", text).said


def test_two_columns_of_whole_numbers_stay_two_under_decimal_commas(run):
    assert list(run("curve", csv("x,y", range(12), DOSES), "--decimal=,").arguments[1]) == DOSES


@pytest.mark.parametrize("blank", ["", '""', "NA"])
def test_a_blank_cell_in_one_column_is_a_missing_value(run, blank):
    x, y = run("curve", csv("level", [*Y[:2], blank, blank, *Y[4:]]) + "\n\n").arguments
    assert list(x) == list(range(12))
    np.testing.assert_array_equal(y, [*Y[:2], np.nan, np.nan, *Y[4:]])


def test_a_blank_row_keeps_its_number(run):
    x, _ = run("changes", "a,b\n1,2\n3,4\n,\n# a comment\n5,6\n", "--y=a,b").arguments
    assert list(x) == [0, 1, 3]


@pytest.mark.parametrize(
    ("footer", "subjects"),
    [
        ("Total,58.45,660\nSource: clinic,,", 12),
        ("Mean,4.87,55\nSD,1.9,24\n\nNote: fasting", 12),
        ("Total,99,999\nSource: clinic,,", 13),
        ("P12,58.45,660", 13),
    ],
)
def test_a_row_of_totals_gets_a_warning_that_names_its_line(run, footer, subjects):
    found = run("deconvolve", csv("id,a,b", IDS, Y, DOSES) + footer, "--y=a,b", "--subject=id")
    assert "warning: Line 14 " in found.said
    assert found.arguments[1].nunique() == subjects


def test_totals_under_numbers_are_left_out(run):
    found = run("curve", csv("x,y\n(s),(m)", range(12), Y) + "Total,58.45\n(12 rows)")
    assert list(found.arguments[1]) == Y
    assert "Line 2 has no numbers" in found.said
    assert "Lines 15 to 16 were left out" in found.said


@pytest.mark.parametrize("header", ["id,sbp\n,-", "id,sbp\n,mmHg", "Details,Values\nid,sbp"])
def test_a_header_may_have_two_rows(run, header):
    found = run("deconvolve", f"```csv\n{csv(header, IDS, Y)}```", "--y=sbp", "--subject=id")
    assert [*map(list, found.arguments[:2])] == [Y, IDS]
    assert "Line 3 has no numbers" in found.said


@pytest.mark.parametrize(
    ("label", "cell"), [("P0", "about 2"), ("P99", "lost"), ("Ann", "inf"), ("Ann", "#DIV/0!")]
)
def test_a_bad_first_value_is_no_second_row_of_the_header(run, label, cell):
    content = csv("id,sbp", [label, *IDS], [cell, *Y])
    assert f"{cell!r} on line 2" in run("deconvolve", content, "--y=sbp", "--subject=id").said


MONTHS = pd.date_range("2023-07", periods=12, freq="MS")
QUARTERS = pd.period_range("2020Q1", periods=12, freq="Q")
OLD = np.arange("1651", "1663", dtype="datetime64[Y]").astype("datetime64[D]")


@pytest.mark.parametrize(
    ("cells", "dates", "flags"),
    [
        *(
            (MONTHS.strftime(form), MONTHS, [])
            for form in ("%m.%Y", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%YM%m", "%d-%b-%y")
        ),
        *((QUARTERS.strftime(f), QUARTERS.start_time, []) for f in ("%YQ%q", "Q%q %Y", "%qQ%y")),
        (["2024-W01", "2024-W05"] * 6, ["2024-01-01", "2024-01-29"] * 6, []),
        (OLD, OLD, []),
        ([f"13/01/{year}" for year in range(1651, 1663)], OLD + 12, []),
        (MONTHS.strftime("%Y.%m"), MONTHS, ["--date-format=%Y.%m"]),
        ([45293, 45293.75] * 6, ["2024-01-02", "2024-01-02T18"] * 6, ["--date-format=excel"]),
        ([43831] * 12, ["2024-01-02"] * 12, ["--date-format=excel1904"]),
    ],
)
def test_dates_and_periods(run, cells, dates, flags):
    for header in "x,y", "":
        x, _ = run("curve", csv(header, cells, Y), *flags).arguments
        np.testing.assert_array_equal(x.to_numpy("datetime64[s]"), np.array(dates, "datetime64[s]"))


@pytest.mark.parametrize("form", ["{0.month}.{0.year}", "{0.year}.{0.month:02}"])
def test_what_may_be_months_or_numbers_names_both_flags(run, form):
    text = csv("x,y", map(form.format, MONTHS), Y)
    said = run("curve", text).said
    assert "for months, or --decimal . for numbers" in said
    assert run("curve", text, "--decimal=.").arguments[0].dtype == float


def test_dates_are_x_wherever_they_stand(run):
    assert list(run("curve", csv("flow,day", Y, MONTHS)).arguments[0]) == list(MONTHS)


def test_serials_named_as_dates_name_the_flag(run):
    assert "--date-format excel" in run("curve", csv("Date,y", range(45293, 45305), Y)).said


def test_a_wide_table(run):
    values = np.random.default_rng(0).integers(0, 3, (6, 9001))
    names = ["y", *(f"ENSG{i:011}" for i in range(9000))]
    x, _ = run("select", csv(",".join(names), *values.T)).arguments
    np.testing.assert_array_equal(x, values[:, 1:])


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
def test_r_leaves_out_the_name_over_its_row_names(run, delimiter):
    rows = [f'"{i + 1}"' for i in range(12)]
    text = csv(delimiter.join(['"y"', '"dose"']), rows, Y, DOSES, delimiter=delimiter)
    x, y = run("select", text).arguments
    assert (x.to_dict("list"), list(y)) == ({"dose": DOSES}, Y)


def test_a_name_may_hold_a_comma(run):
    text = csv('id,"Weight, kg",y', DOSES, Y, Y)
    assert run("deconvolve", text, "--y=Weight, kg", "--subject=id").arguments[0].tolist() == Y
    assert list(run("select", text, "--x=Weight, kg,id").arguments[0]) == ["Weight, kg", "id"]


def test_the_flags_settle_the_encoding_the_delimiter_and_the_header(run):
    content = csv("a^b\nc^d\nポイント^店", Y, ["ポート", "スポーツ"] * 6, delimiter="^").encode(
        "sjis"
    )
    x, y = run("select", content, "--encoding=shift_jis", "--delimiter=^", "--header=3").arguments
    assert (y.name, list(x["店"][:2])) == ("ポイント", ["ポート", "スポーツ"])
    assert "--encoding names another" in run("curve", content).said


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--encoding=ascii", "Line 3 of t is not in ascii"),
        ("--encoding=rot13", "--encoding must be one that Python knows"),
        ("--delimiter=;;", "--delimiter must be"),
        ("--header=0", "--header must be a line's number, from 1"),
        ("--header=2", "Line 2, which --header names, is blank"),
        ("--header=9", "no rows of numbers"),
        ("--date-format=excel", "'1' on line 3, which is not a spreadsheet's number"),
    ],
)
def test_a_flag_that_does_not_suit_the_file_says_why(run, flag, message):
    assert message in run("curve", "x,y,z\n\n1,2,é\n2,3,e\n", "--x=x", "--y=y", flag).said


def test_a_stray_cell_far_from_a_sheets_table_is_left_out(run):
    book = openpyxl.Workbook()
    for row in [("x", "y"), *enumerate(Y)]:
        book.active.append(row)
    book.active["XFD3"], book.active["XFD900"] = "note", 7
    book.save("t")
    found = run("curve", None)
    assert [*map(list, found.arguments)] == [[*range(12)], Y]
    assert "Column '16384', on line 3, stands apart" in found.said
