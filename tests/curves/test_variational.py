"""The variational fit as a user meets it."""

import json
from functools import partial

import chex
import numpy as np
import pandas as pd
import pytest
from benchmarks.curves.accuracy import noise_series_with_jumps, quiet_fit
from benchmarks.problems.signals import simulate
from helpers import BRIEF, compilations, lowered
from scipy.signal import lfilter

import jaxbayes as jb
from jaxbayes.models.curves._data import Scaling, device_data, read_series
from jaxbayes.models.curves._prior import make_prior
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.variational._optimiser import CurveOptimiser, Problem
from jaxbayes.runtime._restarts import Batch

variational = partial(quiet_fit, method="variational")


@pytest.fixture(scope="module")
def fit(step_series):
    return jb.fit_curve(*step_series, method="variational")


def test_it_answers_as_a_sampled_fit_does(fit, step_fit, step_series, tmp_path):
    x, y = step_series
    (jump,) = fit.jumps().itertuples()
    assert 39 < jump.location <= 40
    assert jump.size == pytest.approx(3, abs=0.15)
    assert fit.converged
    np.testing.assert_allclose(fit.predict(x), step_fit.predict(x), atol=0.1)
    # With the step known, a level is a mean of 40 or 60 rows.
    widths = np.diff(fit.interval([10, 80]), axis=0)[0]
    np.testing.assert_allclose(widths, 2 * 1.645 * 0.29 / np.sqrt([40, 60]), rtol=0.12)
    lower, upper = fit.interval(x, predictive=True)
    assert 0.84 < np.mean((lower < y) & (y < upper)) < 0.96
    chex.assert_equal_shape([fit.curves(x), step_fit.curves(x)])
    assert fit.summary().keys() == step_fit.summary().keys()
    assert "8 restarts" in str(fit)
    assert fit.diagnostics()["r_hat"].isna().all()
    chex.assert_shape(fit.to_arviz().posterior["sigma"].to_numpy(), (8, 250))
    assert fit.plot().axes[0].lines

    fit.save(tmp_path / "fit")
    loaded = jb.load(tmp_path / "fit")
    assert loaded.summary() == json.loads(json.dumps(fit.summary(), allow_nan=False))
    pd.testing.assert_frame_equal(loaded.restart_traces(), fit.restart_traces())


def test_each_restart_has_a_trace_that_only_climbs_once_cold(step_fit):
    x, _, y = simulate("doppler", 128, 5, 0)
    traces = variational(x, y).restart_traces()
    elbo = traces.pivot(index="level", columns="restart", values="elbo")
    assert elbo.shape[1] == elbo.iloc[-1].nunique() == 8
    cold = traces.groupby("level")["temperature"].max() == 0
    assert cold.sum() == 3
    assert (elbo.diff()[cold] > -1e-3).all(axis=None)
    assert (elbo.diff()[~cold] < -1).any(axis=None)
    assert traces.groupby("restart")["sigma"].last().median() == pytest.approx(0.2, rel=0.25)
    assert step_fit.restart_traces().empty


def test_the_best_restart_stands_alone():
    x, _, y = simulate("doppler", 128, 5, 0)
    average, best = variational(x, y), variational(x, y, combine="best")
    winner = np.argmax(average.summary()["elbos"])
    by_restart = average.curves(x).reshape(8, -1, len(x)).mean(1)
    assert np.abs(by_restart - best.predict(x)).max(1).argmin() == winner
    assert best.features()["chain"].nunique() == 1


def test_units_and_the_number_of_restarts_change_no_restart_and_compile_nothing(fit, step_series):
    x, y = step_series
    with compilations() as compiled:
        other = variational(1e9 + 60 * x, 1e6 * y - 5, restarts=6)
    assert not compiled
    expected = np.array(fit.summary()["elbos"][:6]) - len(x) * np.log(1e6)
    np.testing.assert_allclose(other.summary()["elbos"], expected, atol=0.01)


def test_student_noise_ignores_outliers_and_ar1_noise_is_not_taken_for_jumps():
    rng, x = np.random.default_rng(0), np.arange(256.0)
    truth, z = 3.0 * (x >= 100), rng.normal(0, 0.3, 256)
    robust = variational(x, truth + z + 1e4 * (x % 37 == 5), noise="student")
    assert np.abs(robust.predict(x) - truth).max() < 0.2
    wandering = variational(x, truth + lfilter([1], [1, -0.8], z), noise="ar1")
    assert len(wandering.jumps()) == 1
    assert wandering.diagnostics()["mean"]["autocorrelation"] == pytest.approx(0.8, abs=0.1)


def test_known_noise_and_no_noise(step_series):
    x, y = step_series
    known = variational(x, y, noise_sd=0.6)
    assert np.diff(known.interval(80.0)) == pytest.approx(2 * 1.645 * 0.6 / np.sqrt(60), rel=0.12)
    assert known.restart_traces()["sigma"].isna().all()
    exact = 3.0 * (x >= 40)
    np.testing.assert_allclose(variational(x, exact).predict(x), exact, atol=1e-3)
    assert variational(x, 0 * x + 2).predict(3) == 2


def test_pure_noise_has_no_jump():
    assert noise_series_with_jumps(range(20), method="variational") <= 1


def test_limits_and_idle_options_are_warned_of(step_series):
    x, _, y = simulate("blocks", 128, 20, 0)
    with pytest.warns(jb.FitWarning, match="Raise `max_features`"):
        assert not jb.fit_curve(x, y, "variational", "step", max_features=3).converged
    with pytest.warns(jb.FitWarning, match="one feature for every four rows"):
        jb.fit_curve(range(7), [0, 0, 5, 5, 5, 9, 9], method="variational", noise_sd=0.01)
    with pytest.warns(jb.FitWarning, match="`warmup` has no effect"):
        jb.fit_curve(*step_series, method="variational", warmup=5)


def test_it_can_start_the_sampler():
    x, truth, y = simulate("doppler", 128, 10, 0)
    options = {**BRIEF, "warmup": 0, "draws": 8}
    flat, warm = quiet_fit(x, y, **options), quiet_fit(x, y, start="variational", **options)
    first = [np.mean((fit.curves(x)[0] - truth) ** 2) for fit in (flat, warm)]
    assert first[1] < 0.02 < first[0] / 5
    assert len(warm.summary()["elbos"]) == 8


def program_of(dictionary, noise, cauchy, rows, capacity):
    x, _, y = simulate("blocks", rows, 5, 0)
    prior = make_prior("default", x, y, noise, known_noise=False)
    problem = Problem(device_data(read_series(x, y), Scaling(0, 1, 0, 1)), prior, np.ones(3))
    optimiser = CurveOptimiser(resolve_dictionary(dictionary), noise, cauchy)
    return lowered(optimiser, problem, Batch(0, optimiser.init(problem, capacity, 4)))


@pytest.mark.parametrize("model", [("kernels", "ar1", False), ("wavelets", "student", True)])
def test_it_lowers_for_cuda_with_no_array_of_rows_by_rows_or_by_slots(model):
    module = program_of(*model, rows=1500, capacity=777)
    assert "x1536x" in module
    assert "x777x" in module
    for absent in "callback", "xf64", "1536x1536", "777x1536", "1536x777":
        assert absent not in module
