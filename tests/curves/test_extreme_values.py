"""Fill codes, tall peaks, and detail that is too fine for float32."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from benchmarks.curves.accuracy import quiet_fit

import jaxbayes as jb
from jaxbayes.models.curves._data import read_series
from jaxbayes.models.curves._precision import needs_float64
from jaxbayes.models.curves.validation._fill_codes import screen

X = np.arange(120.0)
Z = np.random.default_rng(0).normal(size=120)
Y = 3 * (X >= 60) + 0.3 * Z
SHORT = {"warmup": 600, "thin": 2}

variational = partial(quiet_fit, method="variational")


def put(column, rows, values):
    column = np.array(column)
    column[rows] = values
    return column


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ([10], 1e6),
        ([10], -1e300),
        ([10], -999),
        ([10, 11, 12, 13], -32768),
        ([10, 20, 21, 70], [1e6, -9999, 1e12, 9.97e36]),
        (list(range(10, 110, 9)), 1e6 * (3 + Z[:12])),
        ([10, 11, *range(20, 110, 9)], 1e30 * Z[:12]),
        (list(range(10, 90)), 9.97e36),
        (list(range(10, 90)), -9999),
    ],
)
def test_fill_codes_are_left_out_and_the_users_row_is_named(rows, values):
    series = screen(read_series(-X, put(Y, rows, values)))
    np.testing.assert_array_equal(series.y, np.delete(Y, rows)[::-1])
    assert series.rows_dropped == len(rows)
    assert "at row 10 (counting from 0)" in series.warnings[0]


@pytest.mark.quick
@pytest.mark.parametrize("rows", [[10], list(range(10, 90))])
@pytest.mark.parametrize(("name", "code"), [("x", 1e12), ("noise_sd", 1e36), ("noise_sd", 9999)])
def test_so_are_those_of_the_other_columns(name, code, rows):
    columns = {"x": X, "y": Y, "noise_sd": np.full(120, 0.3)}
    series = screen(read_series(**columns | {name: put(columns[name], rows, code)}))
    np.testing.assert_array_equal(series.y, np.delete(Y, rows))
    assert series.warnings[0].startswith(f"{name} is {code:g} at row 10 ")


@pytest.mark.quick
def test_a_row_of_a_file_goes_by_its_line_and_a_date_by_its_date():
    y = pd.Series(put(Y, 10, 1e12), pd.RangeIndex(2, 122, name="line"))
    assert "1e+12 at line 12" in screen(read_series(X, y)).warnings[0]
    days = put(np.datetime64("2024-01-01") + np.arange(120), 7, "9999-12-31")
    assert "x is 9999-12-31 00:00:00 at row 7 " in screen(read_series(days, Y)).warnings[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    "y",
    [
        put(Y, [20, 21, 22], [3e4, 1e5, 4e4]),
        put(Y, [20, 21, 22], [400, 1e6, 450]),
        put(Y + 230, slice(20), 0),
        Y + 1e9 * (X >= 100),
        np.round(1000 * (X >= 80) + 0.7 * Z),
        np.exp(-((X - 50) ** 2)),
        1e4 * (X >= 100),
    ],
)
def test_tall_peaks_and_far_levels_are_kept(y):
    np.testing.assert_array_equal(screen(read_series(X, y)).y, y)


@pytest.mark.parametrize(("x", "y"), [(X, put(Y, 10, 1e12)), (put(X, 10, 9.97e36), Y)])
def test_a_step_is_found_beside_a_fill_code(x, y, tmp_path):
    with pytest.warns(jb.FitWarning) as caught:
        fit = jb.fit_curve(x, y, **SHORT)
    assert "at row 10 " in str(caught[0].message)
    without = quiet_fit(np.delete(X, 10), np.delete(Y, 10), **SHORT)
    np.testing.assert_array_equal(fit.predict(X), without.predict(X))
    np.testing.assert_allclose(fit.predict([30, 90]), [0, 3], atol=0.15)
    fit.save(tmp_path / "fit")
    assert not jb.load(tmp_path / "fit").converged


def test_a_spike_that_may_be_real_is_kept_and_named():
    fit = variational(X[::-1], put(Y, 10, 2000))
    assert fit.predict(109) == pytest.approx(2000, abs=1)
    assert "y = 2000 at row 10 " in fit.summary()["warnings"][0]


def test_an_extreme_noise_sd_does_not_hide_the_step():
    sd = np.full(120, 0.3)
    huge, tiny = (quiet_fit(X, Y, noise_sd=put(sd, 10, a), **SHORT) for a in (200, 1e-12))
    for fit in huge, tiny:
        np.testing.assert_allclose(fit.predict([30, 90]), [0, 3], atol=0.2)
    assert "noise_sd is 1e-12 at row 10 " in tiny.summary()["warnings"][0]
    assert huge.plot().axes[0].get_ylim()[1] < 40


@pytest.mark.quick
def test_only_fine_detail_calls_for_float64():
    def needs(x, y):
        return needs_float64(read_series(x, y), "gaussian")

    exact = np.sin(np.linspace(0, 1, 120))
    ordinary = Y, Y + 1e12, X >= 60, exact, exact.astype(np.float32), X / 7, Y.round(), 0 * X
    assert not any(needs(1e15 + X, y) for y in ordinary)
    assert needs(X, exact + 1e-6 * Z)
    assert needs(np.geomspace(1e-12, 1, 120), Y)


def test_a_small_step_beside_a_huge_one_and_a_step_in_crowded_x(tmp_path):
    # Crowded at the top of its range, where float32 has the fewest digits.
    xs, ys = [X, -np.geomspace(1, 1e-12, 120), X], [Y + 1e9 * (X >= 100), Y, Y]
    fits = jb.fit_curves(xs, ys, **SHORT)
    for x, fit in zip(xs, fits, strict=True):
        fit.save(tmp_path / "fit")
        loaded = jb.load(tmp_path / "fit")
        np.testing.assert_allclose(loaded.predict(x[[30, 90]]), [0, 3], atol=0.15)
        assert x[59] < loaded.jumps()["location"][0] < x[60]
        assert loaded.diagnostics()["mean"]["sigma"] == pytest.approx(0.3 * Z.std(), rel=0.05)
    assert [fit._posterior.features.centre.itemsize for fit in fits] == [8, 8, 4]


@pytest.mark.slow
def test_known_noise_that_is_tiny():
    fit = jb.fit_curve(X, (X >= 60) + 1e-8 * Z, noise_sd=1e-8)
    np.testing.assert_allclose(fit.predict(X), X >= 60, atol=1e-8, rtol=0)


def test_detail_beyond_float64_is_warned_of():
    fit = quiet_fit(X, Y + 1e13 * (X >= 100) * (1 + X / 1e9), **SHORT)
    assert "its noise is too small to resolve" in " ".join(fit.summary()["warnings"])


def test_a_far_x_that_is_kept_gives_a_variational_step_or_a_warning():
    near, far = (variational(put(X, 7, x), Y) for x in (-1e4, -1e5))
    assert near.converged
    assert near.jumps()["size"].tolist() == pytest.approx([3], abs=0.15)
    assert "Use method='rjmcmc'" in far.summary()["warnings"][-1]
