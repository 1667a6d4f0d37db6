"""Accuracy with default settings, on simulated regressions and on real tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
from benchmarks.problems.regressions import SETTINGS, simulate
from benchmarks.selection.accuracy import choose, score

import jaxbayes as jb


def errors_by_setting(method, seeds=range(20)):
    scores = [score(method, setting, seeds) for setting in SETTINGS]
    return np.array([s["missed"] + s["false"] for s in scores])


def read(folder, name):
    table = pd.read_csv(folder / f"selection/{name}.csv")
    return table.iloc[:, 1:], table.iloc[:, 0]


def test_the_default_finds_the_true_columns():
    errors = errors_by_setting("collapsed")
    assert (errors <= [0.2, 0.4, 0.5, 0.8]).all()
    assert errors.mean() <= 0.35


@pytest.mark.slow
def test_svi_smc_finds_the_true_columns():
    assert errors_by_setting("svi-smc").mean() <= 0.5


@pytest.mark.parametrize("method", ["svi-smc", "svi-gibbs", "mean-field", "mcmc"])
def test_the_other_methods_tell_signal_from_noise_with_more_columns_than_rows(method):
    x, y, coefficients = simulate(60, 0.3, 0, rows=40, true=4)
    np.testing.assert_array_equal(choose(method, x, y, 0), coefficients != 0)
    assert not choose(method, x, np.random.default_rng(1).normal(size=40), 0).any()


def test_pure_noise_selects_next_to_nothing():
    noises = (simulate(100, 0.3, seed, true=0)[:2] for seed in range(20))
    assert np.mean([choose("collapsed", x, y, 0).sum() for x, y in noises]) <= 0.1


@pytest.mark.parametrize(("rows", "columns"), [(50, 100), (3000, 12)])
def test_noiseless_y(rows, columns):
    x, y, coefficients = simulate(columns, 0.3, 0, rows, true=5, noise=0)
    fit = jb.select_variables(x, y + 7)
    assert fit.converged
    np.testing.assert_array_equal(fit.inclusion_probabilities > 0.5, coefficients != 0)
    np.testing.assert_allclose(fit.coefficients, coefficients, atol=1e-3)
    assert fit.intercept == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("name", ["diabetes", "uscrime", "candy"])
def test_probabilities_match_enumeration_in_any_column_order(real_data, name):
    x, y = read(real_data, name)
    exact = jb.select_variables(x, y, "exact").inclusion_probabilities
    for table in x, x.iloc[:, ::-1]:
        found = jb.select_variables(table, y).inclusion_probabilities
        assert (found - exact).abs().max() < 0.03


def test_eyedata_has_the_same_leading_columns_for_every_seed(real_data):
    x, y = read(real_data, "eyedata")
    with warnings.catch_warnings(action="error"):
        found = [jb.select_variables(x, y, seed=s).inclusion_probabilities for s in range(3)]
    assert len({frozenset(probabilities.nlargest(3).index) for probabilities in found}) == 1
    assert np.ptp(found, axis=0).max() < 0.06


def test_the_active_set_grows_or_warns():
    x, y, coefficients = simulate(60, 0.0, 0, rows=300, true=40)
    fit = jb.select_variables(x, y)
    assert fit.summary()["run"]["capacity"] == 64
    assert set(np.flatnonzero(coefficients)) <= {int(name[1:]) for name in fit.selected}
    with pytest.warns(jb.FitWarning, match="limit of 30 columns.*`max_variables`"):
        assert not jb.select_variables(x, y, max_variables=30).converged


def test_a_run_that_is_too_short_says_so():
    x, y, _ = simulate(100, 0.6, 0, noise=15)
    with pytest.warns(jb.FitWarning, match="not converged"):
        assert not jb.select_variables(x, y, particles=2, sweeps=2).converged
