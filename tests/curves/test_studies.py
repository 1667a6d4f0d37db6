"""Accuracy with default settings, on signals with a known truth and on real series."""

import numpy as np
import pandas as pd
import pytest
from curve_accuracy import CONFIG, noise_series_with_jumps, quiet_fit, score_signal
from curve_real_data import well_log_f1
from signals import f1_score
from statsmodels.datasets import nile
from timing import peak_gigabytes


def test_the_nile_has_one_jump_between_1898_and_1899():
    data = nile.load_pandas().data
    fit = quiet_fit(data["year"], data["volume"])
    (jump,) = fit.jumps().itertuples()
    assert 1898 < jump.location < 1899
    assert jump.size == pytest.approx(-250, abs=30)
    assert fit.converged


def test_the_well_log_agrees_with_its_annotators(curve_data):
    data = pd.read_csv(curve_data / "well_log.csv")
    assert (
        well_log_f1(quiet_fit(data["index"], data["response"], noise="student"), curve_data) >= 0.8
    )


def test_f1_counts_row_zero_and_uses_each_detection_once():
    precision, recall = 2 / 3, (2 / 3 + 1) / 2
    assert f1_score([12, 70], [[10, 14], []]) == pytest.approx(2 / (1 / precision + 1 / recall))


def test_pure_noise_has_no_jump():
    assert noise_series_with_jumps(range(20)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIG["signals"])
def test_error_and_coverage(name):
    score = score_signal(name, range(CONFIG["seeds"]))
    assert score["mse"] <= CONFIG["signals"][name]["limit"]
    assert 0.85 <= score["coverage"] <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "ar1"])
def test_a_long_sensor_series_fits_in_under_2_gb(curve_data, noise):
    data = pd.read_csv(curve_data / "machine_temperature.csv.gz", parse_dates=["timestamp"])
    fit = quiet_fit(data["timestamp"], data["temperature"], noise=noise)
    assert np.std(data["temperature"] - fit.predict(data["timestamp"])) < data["temperature"].std()
    assert peak_gigabytes() < 2
