"""Nearly collinear columns with little noise, against enumeration and least squares."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import watching
from table_faults import SEEDS, warnings_of

import jaxbayes as jb

ROWS = 200
pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")


def powers(seed, noise=0.01):
    t = np.linspace(1, 2, ROWS)
    return t[:, None] ** np.arange(1, 9), np.random.default_rng(seed).normal(t**3 - 2 * t, noise)


def close_pair(seed, gap):
    """As with a start and an end time, y follows the small difference of x0 and x1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 8))
    y = rng.normal(x[:, 1] + x[:, 2], 0.3)
    x[:, 1] = x[:, 0] + gap * x[:, 1]
    return x, y


@pytest.mark.parametrize("method", ["collapsed", "mcmc"])
def test_powers_are_refitted_in_float64_and_match_enumeration(method):
    x, y = powers(0)
    fit, exact = jb.select_variables(x, y, method), jb.select_variables(x, y, "exact")
    assert (fit.inclusion_probabilities - exact.inclusion_probabilities).abs().max() < 0.05
    assert "in float64" in str(fit)
    assert not jax.config.jax_enable_x64


def test_ordinary_columns_are_fitted_once():
    assert "precision" not in jb.select_variables(*close_pair(0, 1)).summary()["run"]


@pytest.mark.parametrize(
    ("method", "gap", "always"),
    [("collapsed", 1e-3, ()), ("mcmc", 1e-3, ()), ("exact", 5e-5, ()), ("exact", 5e-5, "x0")],
)
def test_a_small_difference_is_found_as_by_least_squares(method, gap, always):
    x, y = close_pair(0, gap)
    fit = jb.select_variables(x, y, method, always=always)
    ols = sm.OLS(y, sm.add_constant(x[:, :3])).fit()
    assert fit.selected == ["x0", "x1", "x2"]
    assert (np.abs(fit.coefficients[:3] - ols.params[1:]) < 0.3 * ols.bse[1:]).all()
    assert fit.summary()["sigma"] == pytest.approx(np.sqrt(ols.scale), rel=0.03)


@pytest.mark.parametrize(
    ("method", "gap", "message"),
    [
        ("collapsed", 1e-6, "missed a far likelier model, of 'x0', 'x1', 'x2'.*its difference"),
        ("exact", 1e-6, "'x0', 'x1' are so nearly collinear.*its difference"),
        ("mean-field", 1e-3, "missed a far likelier model.*method='collapsed'"),
    ],
)
def test_what_is_beyond_a_method_is_named(method, gap, message):
    with pytest.warns(jb.FitWarning, match=message):
        assert not jb.select_variables(*close_pair(0, gap), method).converged


def test_a_refit_resumes_from_its_checkpoint(tmp_path):
    first = jb.select_variables(*powers(0), checkpoint=tmp_path)
    with watching() as started:
        again = jb.select_variables(*powers(0), checkpoint=tmp_path)
    assert not started
    assert again.summary() == first.summary()


@pytest.mark.slow
def test_rates():
    def warned(gap):
        each = (warnings_of(jb.select_variables, *close_pair(seed, gap)) for seed in SEEDS)
        return sum(any("collinear" in warning for warning in found) for found in each)

    rates = warned(1e-6), warned(1e-3)
    print(rates)
    assert rates[0] >= 18
    assert rates[1] <= 1
