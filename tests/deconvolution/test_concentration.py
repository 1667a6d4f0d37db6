"""The `concentration` of the prior of the mixture's weights."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import jaxbayes as jb

SAVED = Path(__file__).parents[1] / "saved"
SIZES, SLOTS = np.array([160, 80]), 10
# Two groups so far apart that each subject's component is certain.
Y = np.concatenate([9 * i + stats.norm.ppf((np.arange(n) + 0.5) / n) for i, n in enumerate(SIZES)])
pytestmark = pytest.mark.filterwarnings("error")


def log_probability_of_labels(concentration):
    """The Dirichlet-multinomial formula."""
    whole = special.gammaln(SLOTS * concentration) - special.gammaln(SLOTS * concentration + len(Y))
    return whole + (special.gammaln(SIZES + concentration) - special.gammaln(concentration)).sum()


@pytest.mark.parametrize(
    ("method", "default"),
    [("quadrature", 0.1), ("mean-field", 0.01), ("collapsed", 0.01), ("stochastic", 0.01)],
)
def test_the_elbo_changes_as_the_prior_of_the_labels_does(method, default):
    usual, other = (
        jb.deconvolve(Y, error_sd=0.5, method=method, concentration=c) for c in (None, 0.3)
    )
    change = other.summary()["run"]["elbo"] - usual.summary()["run"]["elbo"]
    expected = log_probability_of_labels(0.3) - log_probability_of_labels(default)
    assert change == pytest.approx(expected, abs=0.1)


def test_gibbs_fills_as_many_components_as_the_prior_when_the_data_say_nothing():
    with pytest.warns(jb.FitWarning):
        fit = jb.deconvolve(Y, error_sd=1e4, method="gibbs", concentration=2)
    mean = sum(int(size) * share for size, share in fit.summary()["components"].items())
    expected = SLOTS * stats.betabinom.sf(0, len(Y), 2, 2 * (SLOTS - 1))
    assert mean == pytest.approx(expected, abs=0.15)


def test_a_saved_fit_and_a_checkpoint_keep_it(tmp_path):
    options = {"error_sd": 0.5, "method": "collapsed", "checkpoint": tmp_path / "run"}
    jb.deconvolve(Y, concentration=np.float32(0.25), **options).save(tmp_path / "fit")
    assert jb.load(tmp_path / "fit").summary()["settings"]["concentration"] == 0.25
    with pytest.raises(jb.InputError, match=r"`concentration` = 0\.25, and this run has None"):
        jb.deconvolve(Y, **options)
    old = jb.load(SAVED / "deconvolution-v2.jaxbayes")
    assert old.summary()["settings"]["concentration"] is None


def test_the_kernel_method_has_no_prior():
    with pytest.warns(jb.FitWarning, match="`concentration` has no effect"):
        jb.deconvolve(Y, error_sd=0.5, method="kernel", concentration=1)


@pytest.mark.quick
@pytest.mark.parametrize("value", [0, -1, 1e-9, 1e3, np.nan, np.inf, True, "1", [1, 2]])
def test_a_bad_one_is_refused(value):
    with pytest.raises(jb.InputError, match=r"concentration must be a number from 0\.0001 to 100"):
        jb.deconvolve(Y, error_sd=0.5, concentration=value)
