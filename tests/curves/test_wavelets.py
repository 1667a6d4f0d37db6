import numpy as np
import pandas as pd
import pytest
import pywt
from benchmarks.curves.accuracy import quiet_fit
from benchmarks.curves.wavelet_accuracy import SETTINGS, best_shrinkage, score_setting
from benchmarks.problems.signals import simulate
from helpers import BRIEF

import jaxbayes as jb
from jaxbayes.models.curves.dictionary._wavelets import BINARY_DIGITS, FAMILIES, tabulate


@pytest.mark.quick
@pytest.mark.parametrize("name", ["db2", "db4", "db10", "sym4", "sym8", "sym20"])
def test_values_match_the_cascade_between_the_tabulated_points(name):
    _, psi, t = pywt.Wavelet(name).wavefun(level=16)
    z = t - np.average(t, weights=psi**2)
    error = np.asarray(jb.Wavelet(name).profile(z[::37])) - psi[::37]
    # db2 is so rough that a shift of a thousandth moves it by a few hundredths.
    assert np.abs(error).max() < (0.06 if name == "db2" else 1e-3)


@pytest.mark.quick
def test_db2_has_its_known_values():
    root = np.sqrt(3)
    at_halves = tabulate("db2")[:: 2 ** (BINARY_DIGITS - 1)]
    expected = [0, -1 / 4, (1 - root) / 2, root, -(1 + root) / 2, 1 / 4, 0]
    np.testing.assert_allclose(at_halves, expected, atol=1e-9)


@pytest.mark.usefixtures("unoptimised")
def test_every_wavelet_integrates_to_0_and_has_norm_1_about_its_centre():
    z = (np.arange(-100_000, 100_000) + 0.5) / 4000
    for name in FAMILIES:
        psi = np.asarray(jb.Wavelet(name).profile(z), float)
        moments = np.array([psi.sum(), psi @ psi, z @ psi**2]) / 4000
        np.testing.assert_allclose(moments, [0, 1, 0], atol=1e-3, err_msg=name)
        assert psi[0] == psi[-1] == 0


@pytest.mark.parametrize("name", ["haar", "db0", "coif2", 4])
def test_an_unknown_family_lists_the_choices(name):
    with pytest.raises(jb.InputError, match="'sym2' to 'sym20'"):
        jb.Wavelet(name)


def test_a_users_kernel_may_bear_the_name_of_a_wavelet(step_series, tmp_path):
    own = jb.Kernel("db4", lambda z: 1.0 * (z >= 0), edges=[0])
    fit = quiet_fit(*step_series, dictionary=own, **BRIEF)
    fit.save(tmp_path / "fit")
    loaded = jb.load(tmp_path / "fit", kernels=[own])
    np.testing.assert_array_equal(loaded.predict([30, 50]), fit.predict([30, 50]))


def test_a_haar_edge_that_sits_on_a_row_is_a_jump(step_series):
    fit = quiet_fit(*step_series, dictionary=jb.Wavelet("db1"), thin=2)
    assert np.isclose(fit.features()["centre"], 40).mean() > 0.1
    (jump,) = fit.jumps().itertuples()
    assert 39 < jump.location < 40.001
    assert jump.probability > 0.95
    assert np.diff(fit.predict([39, 40])) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("method", ["rjmcmc", "variational"])
@pytest.mark.parametrize("dictionary", ["wavelets", ["step", jb.Wavelet("sym6")]], ids=str)
def test_both_methods_take_wavelets_on_uneven_x(method, dictionary):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=150).round(2)
    truth = np.sin(25 * x) * np.exp(-20 * (x - 0.5) ** 2) + (x > 0.805)
    y, length = truth + rng.normal(0, 0.1, 150), {"thin": 2} if method == "rjmcmc" else {}
    fit = quiet_fit(x, y, method=method, dictionary=dictionary, **length)
    assert np.mean((fit.predict(x) - truth) ** 2) < 0.1**2 / 2
    assert fit.features()["kernel"].str.startswith("sym").any()


def test_mcycle_has_its_dip_and_rebound(curve_data):
    data = pd.read_csv(curve_data / "mcycle.csv")
    fit = quiet_fit(data["times"], data["accel"], dictionary="wavelets", thin=2)
    grid = np.linspace(2.4, 57.6, 500)
    curve = fit.predict(grid)
    assert 19 < grid[curve.argmin()] < 24
    assert -135 < curve.min() < -100
    assert 29 < grid[curve.argmax()] < 35
    assert np.abs(curve[grid < 12]).max() < 15


def test_a_short_run_beats_ordinary_shrinkage():
    cases = [simulate("doppler", 512, 3, seed) for seed in range(2)]
    errors = [
        quiet_fit(x, y, dictionary="wavelets", thin=2).predict(x) - truth for x, truth, y in cases
    ]
    assert np.mean(np.square(errors)) < best_shrinkage([case[1:] for case in cases], shifts=1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "snr"), SETTINGS)
def test_the_default_run_beats_ordinary_shrinkage(name, snr):
    score = score_setting(name, snr, range(3))
    assert score["jaxbayes"] < score["ordinary"]
