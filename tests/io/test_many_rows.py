"""The quick ways to predict and to write many rows give what the plain ways give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbayes as jb
from jaxbayes.cli import _rows_as_text
from jaxbayes.io._many_rows import distinct_rows, quantiles_of_draws
from jaxbayes.models.curves.likelihoods._counts import _mixture_quantile
from jaxbayes.models.density_regression._predictive import Predictive

pytestmark = pytest.mark.quick
SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("rows", [0, 1, 200])
def test_distinct_rows_give_back_every_row(rows):
    table = np.random.default_rng(0).integers(0, 3, (rows, 3))
    distinct, places = distinct_rows(list(table.T))
    np.testing.assert_array_equal(table[distinct], np.unique(table, axis=0))
    np.testing.assert_array_equal(table[distinct][places], table)


@pytest.mark.parametrize("apart", [0, 0.01, 1])
@pytest.mark.parametrize("size", [1, 700])
def test_quantiles_are_numpys_however_alike_the_columns(size, apart):
    rng, shares = np.random.default_rng(0), [0.001, 0.05, 0.5, 0.95]
    draws = rng.normal(size=(size, 1)).round(2) + apart * rng.normal(size=(size, 150))
    for _ in range(2):
        expected = np.quantile(draws, shares, 0)
        np.testing.assert_allclose(quantiles_of_draws(draws, shares), expected, 0, 1e-14)
        draws[0, 3] = np.nan


@pytest.mark.parametrize("share", [0.001, 0.05, 0.95])
def test_a_counts_quantile_is_the_least_that_reaches_the_share(share):
    means = np.geomspace(1e-3, 1e9, 60) * np.random.default_rng(0).lognormal(0, 2, (20, 60))
    for each in stats.poisson(means), stats.nbinom(0.5, 0.5 / (0.5 + means)):
        found = _mixture_quantile(each, share)
        assert (each.cdf(found).mean(0) >= share).all()
        assert (each.cdf(found - 1).mean(0) < share).all()


def test_tabulated_quantiles_are_the_exact_ones_for_modes_far_apart():
    rng, size = np.random.default_rng(0), (400, 4)
    locations, scales = rng.normal(0, 30, size), rng.lognormal(0, 2, size)
    mixtures = Predictive(
        np.log(rng.dirichlet([0.3] * 4, 400)), locations, scales, np.array([2, 2.5, 9, 900])
    )
    shares = np.tile([0.001, 0.05, 0.5, 0.95], (400, 1))
    np.testing.assert_allclose(mixtures.cdf(mixtures.quantile(shares)), shares, 0, 1e-8)


def test_threads_give_the_same_curves(monkeypatch):
    posterior, x = jb.load(SAVED / "curve-counts-v2.jaxbayes")._posterior, np.linspace(0, 1, 3000)
    alone = np.hstack([curves for _, curves in posterior.curves(x)])
    monkeypatch.setattr("jaxbayes.models.curves._posterior._POINTS_FOR_THREADS", 0)
    np.testing.assert_array_equal(np.hstack([curves for _, curves in posterior.curves(x)]), alone)


@pytest.mark.parametrize("name", ["curve-seasonal", "curve-counts"])
def test_a_curves_row_does_not_depend_on_the_others(name):
    fit, rng = jb.load(SAVED / f"{name}-v2.jaxbayes"), np.random.default_rng(0)
    x = np.r_[np.nan, rng.uniform(50, 50.01, 600), rng.integers(0, 9, 99)]
    rows = pd.DataFrame({"dose": 1.0 * (x < 4), "shift": "day"})
    whole = fit._mean_and_intervals(x, 0.9, covariates=rows)
    for i in 0, 1, 300, 650, 699:
        given = {"x_new": x[i], "covariates": rows[i : i + 1]}
        alone = (
            fit.predict(**given),
            *fit.interval(**given),
            *fit.interval(**given, predictive=True),
        )
        np.testing.assert_allclose(whole[:, i], alone, 1e-12)


def test_repeated_measurements_are_denoised_as_they_are_alone():
    fit = jb.load(SAVED / "deconvolution-null-v2.jaxbayes")
    y, sd = np.array([3.0, 1, 3, 2]), np.array([0.5, 0.5, 0.7, 0.5])
    alone = fit.denoised(y=y, error_sd=sd).to_numpy()
    repeated = fit.denoised(y=np.tile(y, 3), error_sd=np.tile(sd, 3))
    np.testing.assert_allclose(repeated, np.tile(alone, (3, 1)), 1e-3)
    assert alone[0, 3] < alone[2, 3]


@pytest.mark.parametrize("rows", [0, 300])
def test_csv_and_json_are_written_as_pandas_and_json_write_them(rows, monkeypatch):
    monkeypatch.setattr(_rows_as_text, "_BLOCK_ROWS", 128)
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, 1, 1e-4, 9.9e-5, 1e9, 1e15, 1e16, 5e-324, np.nan, np.inf, 123456789.0]
    table = pd.DataFrame(
        {
            "line": np.arange(300),
            "any": rng.normal(size=300) * 10.0 ** rng.integers(-9, 20, 300),
            "100%s": np.resize(edges, 300),
            "single": rng.normal(size=300).astype(np.float32),
            'a "name", é': np.resize(np.array(["a,b", 'c"', "d\ne", "", None, "é"]), 300),
            "day": pd.to_datetime(np.resize([1, 2, np.nan], 300), unit="D"),
            "time": pd.date_range("2024-03-30", periods=300, freq="1500ms", tz="Europe/Oslo"),
            "gap": pd.to_timedelta(np.resize([1.5, 86400, np.nan], 300), "s"),
            "flag": rng.random(300) < 0.5,
        }
    )[:rows]
    for part in table, table[["100%s"]]:
        assert _rows_as_text.csv_text(part) == part.to_csv(index=False, lineterminator="\n")
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    expected = json.dumps(records, indent=2, default=lambda moment: moment.isoformat())
    assert _rows_as_text.json_text(table) == expected
