"""Accuracy with default settings, on signals with a known truth and on real series."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.curves import thesis_models
from benchmarks.curves.accuracy import CONFIG, noise_series_with_jumps, quiet_fit, score_signal
from benchmarks.curves.real_data import well_log_f1
from benchmarks.problems.signals import f1_score
from benchmarks.timing import peak_gigabytes
from statsmodels.datasets import nile

# CI guards each study with shorter chains or fewer seeds, at the study's own thresholds.
SHORT = {"warmup": 600, "thin": 2}
LENGTHS = [pytest.param(SHORT, id="short"), pytest.param({}, id="default", marks=pytest.mark.slow)]


def test_the_nile_has_one_jump_between_1898_and_1899():
    data = nile.load_pandas().data
    fit = quiet_fit(data["year"], data["volume"])
    (jump,) = fit.jumps().itertuples()
    assert 1898 < jump.location < 1899
    assert jump.size == pytest.approx(-250, abs=30)
    assert fit.converged


@pytest.mark.parametrize("length", LENGTHS)
def test_the_well_log_agrees_with_its_annotators(curve_data, length):
    data = pd.read_csv(curve_data / "well_log.csv")
    fit = quiet_fit(data["index"], data["response"], noise="student", **length)
    assert well_log_f1(fit, curve_data) >= 0.8


@pytest.mark.quick
def test_f1_counts_row_zero_and_uses_each_detection_once():
    precision, recall = 2 / 3, (2 / 3 + 1) / 2
    assert f1_score([12, 70], [[10, 14], []]) == pytest.approx(2 / (1 / precision + 1 / recall))


@pytest.mark.parametrize("length", LENGTHS)
def test_pure_noise_has_no_jump(length):
    assert noise_series_with_jumps(range(20), **length) <= 1


def over_all_signals(seeds, limit, **options):
    """The mean error as a share of each signal's limit, and the mean coverage."""
    scores = {name: score_signal(name, range(seeds), **options) for name in CONFIG["signals"]}
    shares = [score["mse"] / CONFIG["signals"][name][limit] for name, score in scores.items()]
    return np.mean(shares), np.mean([score["coverage"] for score in scores.values()])


def test_error_and_coverage_over_all_signals():
    error, coverage = over_all_signals(3, "limit", **SHORT)
    assert error <= 1
    assert 0.85 <= coverage <= 0.97


def test_variational_error_over_all_signals():
    assert over_all_signals(3, "variational_limit", method="variational")[0] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIG["signals"])
def test_error_and_coverage(name):
    score = score_signal(name, range(CONFIG["seeds"]))
    assert score["mse"] <= CONFIG["signals"][name]["limit"]
    assert 0.85 <= score["coverage"] <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIG["signals"])
def test_the_wide_sampler_is_as_accurate_as_the_deep(name):
    wide, deep = (score_signal(name, range(CONFIG["seeds"]), strategy=s) for s in ("wide", "deep"))
    assert wide["mse"] == pytest.approx(deep["mse"], rel=0.15)
    assert wide["n_features"] == pytest.approx(deep["n_features"], rel=0.2)
    assert 0.85 <= wide["coverage"] <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIG["signals"])
def test_variational_error(name):
    score = score_signal(name, range(CONFIG["seeds"]), method="variational")
    assert score["mse"] <= CONFIG["signals"][name]["variational_limit"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_several_kernels_beat_each_alone_on_a_curve_with_a_bump_and_a_jump():
    table = thesis_models.score_signal("blip", range(2), chains=2, warmup=500, draws=500)
    assert table.filter(like="LARK", axis=0)["LARMuK_wins"].tolist() == [2, 2, 2]
    np.testing.assert_allclose(table.filter(like="share ").sum(axis=1), 1)
    np.testing.assert_allclose(table.filter(regex="^p ").loc["LARMuK"], 1 / 3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("noise", ["gaussian", "ar1"])
def test_a_long_sensor_series_is_predicted_in_under_2_gb_with_a_true_verdict(curve_data, noise):
    """Its chains do not agree at the default length. The fit must say so, and that is no pass."""
    import arviz

    data = pd.read_csv(curve_data / "machine_temperature.csv.gz", parse_dates=["timestamp"])
    held = np.random.default_rng(0).random(len(data)) < 0.05
    x, y = data["timestamp"], data["temperature"]
    fit = quiet_fit(x[~held], y[~held], noise=noise)
    assert peak_gigabytes() < 2

    posterior = fit.to_arviz().posterior
    names = "n_features", "sigma", "total_log_likelihood"
    r_hat = max(arviz.rhat(posterior[name].to_numpy()) for name in names)
    disagree = any("The chains disagree" in doubt for doubt in fit.summary()["warnings"])
    assert r_hat <= 1.05 or (disagree and not fit.converged)

    # The rival has as many levels as the fit has features, but cannot choose their places.
    segments = np.arange(len(y)) * int(posterior["n_features"].mean()) // len(y)
    rival = y.mask(held).groupby(segments).transform("mean")
    ours, its = (np.mean((y[held] - guess) ** 2) for guess in (fit.predict(x[held]), rival[held]))
    assert ours < its
    if r_hat > 1.05:
        pytest.xfail(f"The chains disagree, as the fit says: R-hat is {r_hat:.2f}.")
