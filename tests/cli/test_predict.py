"""`jaxbayes predict`, on the fits that earlier releases saved."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbayes as jb
from jaxbayes.cli._main import main

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.quick


@pytest.fixture
def predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def predict(name, table, *flags):
        table = pd.DataFrame(table).rename(columns=str.upper)
        table.to_csv("new.csv", index=False, na_rep="NA")
        status = main(["predict", str(SAVED / f"{name}.jaxbayes"), "new.csv", *flags])
        out, err = capsys.readouterr()
        return (
            err if status else out if flags[-1:] == ("--json",) else pd.read_csv(io.StringIO(out))
        )

    return predict


def rows_for(fit):
    return pd.DataFrame(
        {s.name: s.levels[:2] if s.levels else [0.5, 2] for s in fit._result.encoding.sources}
    )


@pytest.mark.parametrize("name", ["curve-v1", "curve-v2"])
def test_a_curve_gives_its_mean_and_both_intervals(predict, name):
    fit = jb.load(SAVED / f"{name}.jaxbayes")
    x = pd.Series(fit._series.x_unit.restore(fit._series.x[[3, 9]])).reindex([0, 2, 1])
    found = predict(name, {"other": 1, "when": x}, "--x=when", "--prob=0.5")
    expected = fit.predict(x), *fit.interval(x, 0.5), *fit.interval(x, 0.5, predictive=True)
    np.testing.assert_allclose(found.iloc[:, 2:].T, expected)
    assert found["line"].tolist() == [2, 3, 4]
    assert "No column is named" in predict(name, {fit.summary()["y"]: x})
    rows = json.loads(predict(name, {"when": x}, "--json"))
    assert [row["mean"] for row in rows] == [expected[0][0], None, expected[0][2]]


def test_numbers_in_place_of_a_curves_dates_name_the_flag(predict):
    assert "--date-format: excel" in predict("curve-v1", {"day": [45400, 45401]})


def test_a_selection_matches_columns_by_name(predict):
    rows = rows_for(fit := jb.load(SAVED / "selection-v2.jaxbayes"))
    found = predict("selection-v2", rows.iloc[:, ::-1].assign(extra="word"))
    np.testing.assert_allclose(found["mean"], fit.predict(rows))
    np.testing.assert_allclose(found["predictive_upper"], fit.interval(rows, predictive=True)[1])
    assert f"No column is named {rows.columns[0]!r}" in predict("selection-v2", rows.iloc[:, 1:])
    assert "--x has no meaning for a selection fit" in predict("selection-v2", rows, "--x=a")


def test_a_density_scores_y_if_it_is_there(predict):
    rows = rows_for(fit := jb.load(SAVED / "density-v2.jaxbayes"))
    found = predict("density-v2", rows.assign(**{fit.summary()["y"]: [1, 2]}))
    np.testing.assert_allclose(found["log_density"], fit.log_prob(rows, [1, 2]))
    np.testing.assert_allclose(
        fit.cdf(rows, found[["median", "predictive_lower"]]), [[0.5, 0.05]] * 2, 1e-4
    )
    assert "log_density" not in predict("density-v2", rows)


def test_a_deconvolution_denoises_new_subjects_by_bayes_rule(predict):
    fit = jb.load(SAVED / "deconvolution-v2.jaxbayes")
    values, grid = (
        fit.quantile([0.2, 0.4, 0.9]),
        np.linspace(*fit.quantile([1e-6, 1 - 1e-6]), 20_000),
    )
    likelihoods = fit.error_pdf(values[:, None] - grid)
    exact = [
        np.average(grid, weights=fit.pdf(grid) * each.prod(0))
        for each in np.split(likelihoods, [2])
    ]
    found = predict("deconvolution-v2", {"who": list("aab"), "v": values}, "--subject=who")
    assert found["subject"].tolist() == ["a", "b"]
    np.testing.assert_allclose(found["mean"], exact, atol=0.01 * fit.sd)
    exactly = predict("deconvolution-v2", {"v": values}, "--error-sd=0")
    np.testing.assert_allclose(exactly["mean"], values)


def test_new_measurements_need_an_sd_if_the_fit_had_one_for_each_row():
    sds = np.linspace(0.1, 0.5, 50)
    fit = jb.deconvolve(stats.norm.ppf(np.linspace(0.01, 0.99, 50)), error_sd=sds, method="kernel")
    with pytest.raises(jb.InputError, match="need `error_sd` too"):
        fit.denoised(y=[1])
    with pytest.raises(jb.InputError, match="Give `y` too"):
        fit.denoised(error_sd=1)
    assert fit.denoised(y=[1], error_sd=0.01)["mean"][0] == pytest.approx(1, abs=0.01)


def test_a_file_is_written_once_and_mistakes_are_named(predict, capsys):
    arguments = "deconvolution-v2", {"v": [1.0]}, "--out=out", "--json"
    printed = json.loads(predict(*arguments))
    assert pd.read_csv("out/predictions.csv").to_dict("records") == [pytest.approx(printed[0])]
    assert "--overwrite" in predict(*arguments)
    assert "--prob must be a number between 0 and 1" in predict(*arguments, "--prob=90")
    assert main(["predict", "new.csv", "new.csv"]) == 2
    assert "new.csv is not a saved jaxbayes fit" in capsys.readouterr().err
