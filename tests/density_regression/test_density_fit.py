"""`fit_density_regression` as a user meets it."""

import json
from contextlib import nullcontext
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from benchmarks.density_regression.accuracy import linear_gaussian
from benchmarks.problems.conditionals import three_experts
from helpers import compilations
from scipy import stats

import jaxbayes as jb
from jaxbayes.cli._main import main

ROOT = Path(__file__).parents[2]
AT, GRID = np.array([-1.5, -0.8, 0, 1.7]), np.linspace(-8, 8, 1601)
pytestmark = pytest.mark.filterwarnings("error", r"ignore:\s*ArviZ is undergoing")


@pytest.fixture(scope="module")
def data():
    x, y, _ = three_experts(np.random.default_rng(0), 400)
    return x[:, 0], y


@pytest.fixture(scope="module")
def fit(data):
    return jb.fit_density_regression(*data)


@pytest.fixture(scope="module")
def table():
    """The slope of y on dose is 2 in the treated, and its noise is larger."""
    rng = np.random.default_rng(0)
    dose, treated = rng.uniform(0, 5, 300), rng.random(300) < 0.4
    y = np.where(treated, rng.normal(2 * dose, 1), rng.normal(1, 0.2, 300))
    return pd.DataFrame({"y": y, "dose": dose, "arm": np.where(treated, "treated", "control")})


@pytest.fixture(scope="module")
def table_fit(table):
    return jb.fit_density_regression(table[["dose", "arm"]], table["y"])


@pytest.mark.quick
def test_the_results_describe_one_distribution(fit):
    density = fit.pdf(AT, GRID)
    np.testing.assert_allclose(np.trapezoid(density, GRID), 1, 1e-4)
    np.testing.assert_allclose(np.trapezoid(density * GRID, GRID), fit.predict(AT), atol=1e-3)
    np.testing.assert_allclose(np.gradient(fit.cdf(AT, GRID), GRID, axis=1), density, atol=1e-3)
    np.testing.assert_allclose(fit.log_prob(AT, GRID[800:804]), np.log(density[:, 800:].diagonal()))
    shares = np.array([1e-9, 0.05, 0.5, 0.95, 1 - 1e-6])
    quantiles = fit.quantile(AT, shares)
    np.testing.assert_allclose(fit.cdf(AT, quantiles), np.tile(shares, (4, 1)), 1e-7)
    np.testing.assert_allclose(fit.interval(AT), quantiles[:, [1, 3]].T)
    draws = fit.sample(AT, 3000, seed=1)
    assert stats.kstest(fit.cdf(AT, draws).ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(draws, fit.sample(AT, 3000, seed=1))


@pytest.mark.quick
def test_shapes_and_missing_values(fit):
    chex.assert_shape([fit.pdf(AT, 0), fit.quantile(AT, 0.5)], (4,))
    chex.assert_shape(fit.pdf([], GRID), (0, 1601))
    chex.assert_shape(fit.quantile(AT, []), (4, 0))
    np.testing.assert_allclose(fit.cdf([0], [-np.inf, np.nan, np.inf]), [[0, np.nan, 1]])
    np.testing.assert_array_equal(fit.quantile([0], [0, 1]), [[-np.inf, np.inf]])
    assert np.isnan(fit.log_prob([np.nan, 0, 0], [0, None, 0])).tolist() == [True, True, False]
    assert np.isnan(fit.sample([np.nan, 0], 2)).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-200), (1.7e9, 37), (0, 1e200)])
def test_units_do_not_matter(fit, data, shift, unit):
    x, y, at, grid = (shift + unit * a for a in (*data, AT, GRID))
    other = jb.fit_density_regression(x, y)
    np.testing.assert_allclose(unit * other.pdf(at, grid), fit.pdf(AT, GRID), atol=0.01)
    slopes = [each.expert_coefficients().xs("x0", level="term") for each in (fit, other)]
    np.testing.assert_allclose(*slopes, atol=0.01)


def test_a_seed_repeats_similar_data_compile_nothing_and_float64_agrees(fit, data):
    with compilations() as seen:
        np.testing.assert_array_equal(jb.fit_density_regression(*data).predict(AT), fit.predict(AT))
        jb.fit_density_regression(*three_experts(np.random.default_rng(1), 1500)[:2], seed=3)
    assert not seen
    with jax.enable_x64(True):
        other = jb.fit_density_regression(*data)
    np.testing.assert_allclose(other.pdf(AT, GRID), fit.pdf(AT, GRID), atol=0.01)


def test_one_expert_is_linear_regression(data):
    x, y = data[0], data[1] + 9 * data[0]
    with pytest.warns(jb.FitWarning, match="[Rr]aise `experts`"):
        found, line = jb.fit_density_regression(x, y, experts=1), stats.linregress(x, y)
    errors = np.outer([line.intercept_stderr, line.stderr], [0, -1, 1]) * stats.t.ppf(0.95, 398)
    expected = np.c_[[line.intercept, line.slope]] + errors
    np.testing.assert_allclose(found.expert_coefficients(), expected, atol=0.002)
    np.testing.assert_array_equal(found.gate_probabilities(AT), np.ones((4, 1)))


def test_text_columns_and_new_data_by_name(table, table_fit):
    new = {"note": ["a", "b"], "arm": ["treated", "control"], "dose": [4.0, 4.0]}
    expected = []
    for arm in new["arm"]:
        rows = table[table["arm"] == arm]
        line = linear_gaussian(rows[["dose"]].to_numpy(), rows["y"].to_numpy())
        expected.append(np.ravel(line.interval(np.array([[4.0]]))))
    for given in new, pd.DataFrame(new), pl.DataFrame(new), [[4.0, "treated"], [4.0, "control"]]:
        np.testing.assert_allclose(np.transpose(table_fit.interval(given)), expected, atol=0.05)
    assert table_fit.gate_probabilities(new).round().tolist() == [[0, 1], [1, 0]]
    for call, message in (
        (lambda: table_fit.predict(table[["dose"]]), "lacks the fitted columns 'arm'"),
        (lambda: table_fit.predict({**new, "arm": ["treated", "sham"]}), "'sham' at row 1"),
        (lambda: table_fit.predict({**new, "dose": [1, np.inf]}), "infinite at row 1"),
        (lambda: table_fit.log_prob(new, [1]), "X_new has 2 rows but y_new has 1"),
        (lambda: table_fit.log_prob(table, table["y"][::-1]), "different orders"),
        (lambda: table_fit.pdf(new, np.zeros((3, 2))), "a row for each of X_new's 2"),
        (lambda: table_fit.quantile(new, 95), "q must be from 0 to 1"),
        (lambda: table_fit.plot("age"), "no column 'age'"),
        (lambda: table_fit.plot_calibration(new), "both X_new and y_new"),
    ):
        with pytest.raises(jb.InputError, match=message):
            call()


def test_constant_collinear_and_incomplete_columns(fit, data):
    x = pd.DataFrame({"a": data[0], "one": 1.0, "twice": 2 * data[0]})
    x.loc[5, "a"] = np.nan
    with pytest.raises(jb.InputError, match="missing values in 'a'"):
        jb.fit_density_regression(x, data[1])
    with pytest.warns(jb.FitWarning, match="Dropped 1 of 400|constant columns 'one'"):
        other = jb.fit_density_regression(x, data[1], missing="drop")
    found = other.predict({"a": AT, "one": np.nan, "twice": 2 * AT})
    np.testing.assert_allclose(found, fit.predict(AT), atol=0.1)
    assert other.summary()["set_aside"] == ["one"]
    assert not other.expert_coefficients().xs("one", level="term").any(axis=None)
    with pytest.warns(jb.FitWarning), pytest.raises(jb.InputError, match="Every column of X is"):
        jb.fit_density_regression(x[["one"]], data[1])


def test_heaps_do_not_collapse_an_expert():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=1000), rng.normal(50, 6, 1000)
    grid = np.linspace(40, 60, 81)
    for heaped in 5 * np.round(y / 5), np.where(x < 0.5, 5 * np.round(y / 5), y.round()):
        density = jb.fit_density_regression(x, heaped).pdf([-1, 1], grid)
        assert np.abs(density - stats.norm.pdf(grid, 50, 6)).max() < 0.01
    with pytest.warns(jb.FitWarning, match="y is exactly 0 in"):
        zeros = jb.fit_density_regression(x, np.where(rng.random(1000) < 0.3, 0, y))
    assert zeros.cdf([0], 20) == pytest.approx(0.3, abs=0.04)
    assert zeros.summary()["experts"][1]["sd"] > 1


@pytest.mark.parametrize("far", [30, -1e5, 1e30])
@pytest.mark.parametrize("column", [0, 1])
def test_an_outlier_leaves_the_rest_alone_or_warns(fit, data, column, far):
    spoiled, wild = np.array(data), abs(far) > (20 if column == 1 else 100)
    spoiled[column, 0] = far
    with pytest.warns(jb.FitWarning) if wild else nullcontext():
        other = jb.fit_density_regression(*spoiled)
    assert other.converged != wild
    assert json.dumps(other.summary(), allow_nan=False)
    if column == 1 or not wild:
        x, y, _ = three_experts(np.random.default_rng(1), 500)
        assert other.log_prob(x, y).mean() > fit.log_prob(x, y).mean() - 0.05


def test_doubtful_fits_warn(data):
    x, y = data
    for arguments, message in (
        ({"X": x, "y": y, "max_experts": 2}, "Raise `max_experts`"),
        ({"X": x, "y": 2 * x + 1}, "almost exactly"),
        ({"X": np.c_[x, x**2][:5], "y": y[:5]}, "2 columns and only 5 rows"),
    ):
        with pytest.warns(jb.FitWarning, match=message):
            assert not jb.fit_density_regression(**arguments).converged


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"experts": 0}, "experts must be a whole number"),
        ({"experts": 7}, "12 cannot fit 7 experts"),
        ({"bound": "jensen"}, "bound must be one of"),
        ({"batch_size": 10}, "batch_size must be a whole number from 256"),
        ({"y": np.ones(12)}, "y is constant"),
        ({"y": np.arange(5)}, "12 rows but y has 5"),
        ({"X": np.arange(12 * 301).reshape(12, -1)}, "301 columns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit_density_regression(**{"X": np.arange(12), "y": np.arange(12) % 5} | arguments)


def test_plots_and_arviz(fit, table, table_fit):
    median = fit.plot().axes[0].lines[1]
    np.testing.assert_allclose(median.get_ydata(), fit.quantile(median.get_xdata(), 0.5), atol=0.1)
    assert table_fit.plot("dose").axes[0].get_xlabel().startswith("dose (other columns")
    good, bad = (table_fit.plot_calibration(table, table["y"] + shift) for shift in (0, 9))
    assert good.axes[0].lines[1].get_ydata()[100] == pytest.approx(0.5, abs=0.05)
    assert bad.axes[0].lines[1].get_ydata()[100] == 0
    draws = fit.to_arviz().posterior["gate"].quantile([0.05, 0.95], ["chain", "draw"])
    bounds = fit.gate_coefficients()[["lower", "upper"]]
    np.testing.assert_allclose(draws.to_numpy().reshape(2, -1).T, bounds, atol=0.3)


def test_a_loaded_fit_is_the_fit_that_was_saved(table, table_fit, tmp_path):
    table_fit.save(tmp_path / "fit")
    loaded = jb.load(tmp_path / "fit")
    assert json.dumps(loaded.summary(), allow_nan=False) == json.dumps(table_fit.summary())
    np.testing.assert_array_equal(loaded.sample(table, 2), table_fit.sample(table, 2))
    pd.testing.assert_frame_equal(loaded.gate_coefficients(), table_fit.gate_coefficients())


@pytest.mark.quick
def test_a_version_2_file_opens_whole():
    fit = jb.load(ROOT / "tests/saved/density-v2.jaxbayes")
    expected = json.loads((ROOT / "tests/saved/density-v2.json").read_text())
    np.testing.assert_allclose(fit.pdf(expected["rows"], expected["grid"]), expected["density"])
    np.testing.assert_allclose(fit.expert_coefficients(), expected["experts"], 1e-5)
    assert fit.summary()["settings"].items() >= expected["settings"].items()


def test_the_command_gives_the_fit_that_python_gives(table, table_fit, tmp_path, capsys):
    table.to_csv(file := str(tmp_path / "trial.csv"), index=False)
    assert main(["density", file, "--json", "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out) == table_fit.summary()
    written = pd.read_csv(tmp_path / "experts.csv", index_col=["expert", "term"])
    pd.testing.assert_frame_equal(written, table_fit.expert_coefficients())
    assert (tmp_path / "calibration.png").read_bytes().startswith(b"\x89PNG")
    assert main(["density", file, "--batch-size=1"]) == 2
    assert main(["run", str(ROOT / "configs/density.toml")]) == 0
    assert capsys.readouterr().out.startswith("Density of y given 'x'")
