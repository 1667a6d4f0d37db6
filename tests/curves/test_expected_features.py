"""`expected_features` reaches every method, and stays with a saved fit and a checkpoint."""

import numpy as np
import pytest
import workloads as w
from benchmarks.curves.accuracy import quiet_fit
from helpers import BRIEF
from scipy import stats

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


@pytest.mark.parametrize("mean", [0.5, 3])
def test_without_evidence_the_count_is_geometric_with_that_mean(step_series, mean):
    # Only the first row has weight, and the intercept can explain it.
    noise_sd = np.r_[1.0, np.full(99, 1e4)]
    fit = quiet_fit(*step_series, noise_sd=noise_sd, expected_features=mean, warmup=200, thin=4)
    counts = fit._result.posterior.traces["n_features"]
    assert np.mean(counts == 0) == pytest.approx(1 / (1 + mean), abs=0.08)
    assert counts.mean() == pytest.approx(mean, rel=0.2)


@pytest.mark.parametrize(
    ("rows", "strategy"), [(50, "wide"), pytest.param(4096, "auto", marks=pytest.mark.slow)]
)
def test_the_other_samplers_draw_the_rate_from_its_conditional(rows, strategy):
    options = {"strategy": strategy, "warmup": 200, "thin": 1}
    fit = quiet_fit(*w.step_series(rows, 0), expected_features=0.25, **options)
    assert {"subchains", "tiles"} & set(fit.summary()["sampler"])
    traces = fit._result.posterior.traces
    # Given J, M is Gamma(1 + J, rate 1 + 1 / 0.25).
    expected = (1 + traces["n_features"].mean()) / 5
    assert traces["expected_features"].mean() == pytest.approx(expected, rel=0.1)


def test_the_elbo_of_a_lone_step_moves_by_the_prior_of_one_feature(step_series):
    usual, sparse = (
        max(quiet_fit(*step_series, method="variational", expected_features=m).summary()["elbos"])
        for m in (None, 0.01)
    )
    log_priors = stats.nbinom.logpmf(1, 1, 1 / (1 + np.array([0.01, 10])))
    assert sparse - usual == pytest.approx(log_priors[0] - log_priors[1], abs=0.3)


def test_ten_is_the_default(step_series):
    usual, ten = (quiet_fit(*step_series, expected_features=m, **BRIEF) for m in (None, 10))
    np.testing.assert_array_equal(usual.curves([5, 50]), ten.curves([5, 50]))


def test_it_is_saved_and_a_checkpoint_refuses_another(step_series, tmp_path):
    options = {"checkpoint": tmp_path / "run", **BRIEF}
    quiet_fit(*step_series, expected_features=np.int64(2), **options).save(tmp_path / "fit")
    assert jb.load(tmp_path / "fit").summary()["settings"]["expected_features"] == 2
    with pytest.raises(jb.InputError, match=r"`expected_features` = 2\.0"):
        quiet_fit(*step_series, **options)


def test_many_series_take_it(step_series):
    x, y = step_series
    (fit,) = jb.fit_curves(x, [y], expected_features=0.1, **BRIEF)
    alone = quiet_fit(x, y, expected_features=0.1, **BRIEF)
    np.testing.assert_array_equal(fit.curves(x), alone.curves(x))
