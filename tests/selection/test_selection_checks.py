"""Fill codes, and the checks of a selection's model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from table_faults import FILL_CODES, MESSAGES, SEEDS, SOUND, draw, times_warned, warnings_of

import jaxbayes as jb
from jaxbayes.checks._extreme_cases import set_aside_extremes
from jaxbayes.checks._residuals import describe_pattern, find_spread, sample_rows
from jaxbayes.cli._main import main
from jaxbayes.io._cases import read_cases


@pytest.mark.parametrize("name", MESSAGES)
def test_each_fault_is_named(name):
    assert times_warned(jb.select_variables, name, [0]) == 1


@pytest.mark.parametrize("name", SOUND)
def test_sound_data_pass(name):
    assert warnings_of(jb.select_variables, *draw(name, 0)) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MESSAGES, *SOUND])
def test_rates(name):
    times = times_warned(jb.select_variables, name, SEEDS)
    assert times <= 1 if name in SOUND else times >= 18


@pytest.mark.parametrize("name", ["fill code in y", "fill code in x"])
@pytest.mark.parametrize("seed", range(len(FILL_CODES)))
def test_a_fill_code_leaves_least_squares_on_the_other_rows(name, seed):
    x, y = draw(name, seed)
    with pytest.warns(jb.FitWarning, match="leaves out that row"):
        fit = jb.select_variables(x, y)
    ols = sm.OLS(np.delete(y, 17), sm.add_constant(np.delete(x, 17, 0)[:, :2])).fit()
    assert (fit.selected, fit.summary()["rows_dropped"]) == (["x0", "x1"], 1)
    np.testing.assert_allclose(fit.coefficients[:2], ols.params[1:], atol=0.03)


@pytest.mark.parametrize("name", ["outlier in y", "outlier in x", "bend", "slow season"])
def test_a_cause_is_not_mistaken_for_a_season_or_a_spread(name):
    assert len(warnings_of(jb.select_variables, *draw(name, 1))) == 1


def test_huge_values_that_all_differ_are_named():
    (x, y), huge = draw("normal", 0), np.geomspace(1e7, 1e6, 8)
    (warning,) = warnings_of(jb.select_variables, x, np.r_[huge, y[8:]])
    assert warning.startswith("y is 1e+07 at row 0 ")
    assert "7 more rows" in warning
    x[:8, 0] = huge
    (warning,) = warnings_of(jb.select_variables, x, y)
    assert warning.startswith("Column 'x0' is 1e+07 at row 0 ")


def test_far_values_that_lie_on_the_line_pass():
    x, y = draw("normal", 0)
    x[17, 0] += 30
    y[17] += 60
    assert warnings_of(jb.select_variables, x, y) == []


def test_a_fill_code_is_named_by_its_line_after_missing_rows(tmp_path, capsys):
    x, y = draw("fill code in x", 0)
    y[3] = np.nan
    pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1]}).to_csv(tmp_path / "t.csv", index=False)
    main(["select", str(tmp_path / "t.csv"), "--method=exact"])
    assert "Column 'a' is 1e+06 at line 19" in capsys.readouterr().out


def test_a_large_effect_of_a_rare_level_is_no_fill_code():
    x, y = draw("normal", 0)
    x[:, 7] = np.arange(len(y)) < 3
    assert set_aside_extremes(read_cases(x, y + 1e4 * x[:, 7], "error"))[1] == []


def test_codes_in_most_rows_are_named_and_kept():
    x, y = draw("normal", 0)
    x[np.arange(160), np.arange(160) % 8] = -9999
    cases, (warning,) = set_aside_extremes(read_cases(x, y, "error"))
    assert len(cases.y) == len(y)
    assert "'x1' at row 1 " in warning
    assert "160 of 200 rows, too many to leave out" in warning


def test_one_code_is_found_among_ten_thousand_heavy_tailed_and_sparse_columns():
    rng = np.random.default_rng(0)
    x = np.exp(2 * rng.normal(size=(100, 10_000)))
    x[:, :3000] = rng.standard_cauchy((100, 3000))
    x[5:, 3000:6000] *= rng.random((95, 3000)) < 0.03
    x[:, -1] = y = rng.normal(size=100)
    assert set_aside_extremes(read_cases(x, y.copy(), "error"))[1] == []
    y, x[40, -1] = y.copy(), -9999
    cases, (warning,) = set_aside_extremes(read_cases(x, y, "error"))
    assert len(cases.y) == 99
    assert warning.startswith("Column 'x9999' is -9999 at row 40 ")


def test_a_spread_is_found_along_one_of_many_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3000))
    residuals = rng.normal(0, np.where(np.abs(x[:, 2718]) > 0.7, 3, 1))
    assert "'x2718'" in find_spread(read_cases(x, residuals, "error"), residuals, x[:, 0]).words


@pytest.mark.parametrize("period", [7, 20_000])
def test_a_long_table_shows_short_and_long_seasons_and_one_code(period):
    rng, rows = np.random.default_rng(0), np.arange(300_000)
    x, y = rng.normal(size=(len(rows), 2)), rng.normal(np.sin(2 * np.pi * rows / period))
    x[123_456, 1] = 1e12
    cases, (warning,) = set_aside_extremes(read_cases(x, y, "error"))
    assert "at row 123456 " in warning
    _, season = describe_pattern(cases, cases.y[sample_rows(cases)], cases.y.__getitem__)
    assert float(season.split("period of ")[1].split()[0]) == pytest.approx(period, rel=0.02)


def test_rows_sorted_by_y_are_no_change_of_spread():
    x, noise = draw("normal", 0)[0], np.random.default_rng(1).normal(size=200)
    assert warnings_of(jb.select_variables, x, np.sort(noise)) == []


def test_the_plot_of_a_doubtful_fit_says_so():
    with pytest.warns(jb.FitWarning):
        (ax,) = jb.select_variables(*draw("binary", 0)).plot().axes
    assert any(text.get_text().startswith("Doubtful fit. y is binary") for text in ax.texts)


def test_the_plot_leaves_a_given_title_clear():
    fit, (_, ax) = jb.select_variables(*draw("normal", 0)), plt.subplots()
    ax.set_title("The user's own")
    fit.plot(ax=ax)
    assert ax.get_title("left") == ""
    assert fit.plot().axes[0].get_title("left") == "Columns for y"
