import numpy as np
import pytest
from helpers import z_score
from scipy.signal import lfilter

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
X = np.arange(250)
TRUTH = 6.0 * (X >= 150)
WHITE = np.random.default_rng(0).normal(size=250)
WANDERING = lfilter([0.6], [1, -0.8], WHITE)
SHORT = {"warmup": 600, "thin": 2}


def warnings_of(fit):
    return " ".join(fit.summary()["warnings"])


def test_white_noise_raises_no_doubt():
    assert warnings_of(jb.fit_curve(X, TRUTH + WHITE)) == ""


@pytest.mark.parametrize("outlier", [15, 9e36])
def test_student_noise_ignores_outliers(outlier):
    fit = jb.fit_curve(X, TRUTH + WHITE + outlier * (X % 31 == 7), noise="student", **SHORT)
    assert np.abs(fit.predict(X) - TRUTH).max() < 1
    assert len(fit.jumps()) == 1
    assert "heavy-tailed" not in warnings_of(fit)


def test_outliers_under_gaussian_noise_warn_and_name_the_cure():
    with pytest.warns(jb.FitWarning, match="heavy-tailed.*noise='student'"):
        fit = jb.fit_curve(X, TRUTH + WHITE + 15 * (X % 31 == 7), **SHORT)
    assert not fit.converged
    assert len(fit.jumps()) == 1


def test_wandering_noise_warns_and_ar1_cures_it():
    with pytest.warns(jb.FitWarning, match="autocorrelated.*noise='ar1'"):
        naive = jb.fit_curve(X, TRUTH + WANDERING, **SHORT)
    fit = jb.fit_curve(X, TRUTH + WANDERING, noise="ar1", **SHORT)
    assert len(naive.jumps()) > len(fit.jumps()) == 1
    assert fit.diagnostics().loc["autocorrelation", "mean"] == pytest.approx(0.8, abs=0.1)
    assert "autocorrelated" not in warnings_of(fit)


def test_known_noise_weighs_the_rows_and_sets_the_predictive_band():
    sd = np.where(X % 2, 20.0, 0.1)
    fit = jb.fit_curve(X, TRUTH + sd * WHITE, noise_sd=sd, **SHORT)
    assert np.abs(fit.predict(X) - TRUTH)[::2].max() < 0.1
    lower, upper = fit.interval([50, 51], predictive=True)
    np.testing.assert_allclose((upper - lower) / 2, [0.1645, 32.9], rtol=0.05)
    assert "sigma" not in fit.diagnostics().index


def test_known_noise_that_is_too_small_warns():
    with pytest.warns(jb.FitWarning, match="times as large as noise_sd"):
        jb.fit_curve(X, TRUTH + WHITE, noise_sd=0.5, **SHORT)


@pytest.mark.parametrize("noise", ["gaussian", "student", "ar1"])
def test_known_noise_so_small_that_features_take_up_the_rest_warns(noise):
    with pytest.warns(jb.FitWarning, match="Check noise_sd"):
        jb.fit_curve(X[:64], WHITE[:64], noise=noise, noise_sd=0.05, **SHORT)


def test_known_noise_that_is_right_raises_no_doubt():
    assert "noise_sd" not in warnings_of(jb.fit_curve(X, TRUTH + WHITE, noise_sd=1.0, **SHORT))


@pytest.mark.parametrize("noise", ["student", "ar1"])
def test_tempering_leaves_the_posterior_as_it_is(noise):
    # Rough noise and few features keep the curve from passing through every point. Chains that
    # do so linger there, which makes both the swap rate and the standard errors erratic.
    x, y = X[140:160], (TRUTH / 2 + WANDERING + WHITE[::-1] / 2)[140:160]
    options = {"max_features": 8, "warmup": 200, "draws": 1000, "thin": 4}
    plain, tempered = (
        jb.fit_curve(x, y, noise=noise, temperatures=ladder, **options)
        for ladder in ([1], [1, 1.2, 1.45])
    )
    assert min(tempered.summary()["sampler"]["swap_acceptance"]) > 0.1
    for name in "n_features", "sigma", "log_likelihood":
        difference = tempered._posterior.traces[name] - plain._posterior.traces[name]
        assert abs(z_score(difference, 0, batches=10)) < 4, name
