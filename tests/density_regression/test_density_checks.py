"""Fill codes, collinear columns and tiny noise, and the checks of a density regression's model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from table_faults import MESSAGES, ROWS, SEEDS, SOUND, draw, times_warned, warnings_of

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")

# The mixture fits these, so they are faults only when it is held to one expert.
MODELLED = "spread along a column", "error grows with the level", "bend", "below zero"
# An outlier in x gets an expert of its own, and does no harm.
FAULTS = [name for name in MESSAGES if name != "outlier in x"]


def options_for(name):
    return {"experts": 1} if name in MODELLED else {}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named(name):
    assert times_warned(jb.fit_density_regression, name, [0], **options_for(name)) == 1


@pytest.mark.parametrize("name", [*SOUND, *MODELLED[:3]])
def test_sound_data_and_a_spread_that_is_fitted_pass(name):
    assert warnings_of(jb.fit_density_regression, *draw(name, 0)) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_rates_of_faults(name):
    assert times_warned(jb.fit_density_regression, name, SEEDS, **options_for(name)) >= 18


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SOUND, *MODELLED[:3]])
def test_rates_of_false_alarms(name):
    assert times_warned(jb.fit_density_regression, name, SEEDS, pattern="") <= 1


def test_an_outlier_in_x_leaves_the_true_density():
    fit, (x, y) = jb.fit_density_regression(*draw("outlier in x", 0)), draw("normal", 99)
    best = stats.norm.logpdf(y, 2 * x[:, 0] - x[:, 1]).mean()
    x[:, 0] = 50_000 + 10_000 * x[:, 0]
    assert fit.log_prob(x, y).mean() > best - 0.05


@pytest.mark.parametrize("name", ["fill code in y", "fill code in x"])
def test_a_fill_code_leaves_the_true_density(name):
    with pytest.warns(jb.FitWarning, match="leaves out that row"):
        fit = jb.fit_density_regression(*draw(name, 2))
    x, y = draw("normal", 99)
    best = stats.norm.logpdf(y, 2 * x[:, 0] - x[:, 1]).mean()
    assert fit.log_prob(x, y).mean() > best - 0.05


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
def test_a_small_difference_of_columns_is_fitted_as_by_least_squares(gap, tmp_path):
    x, y = draw("normal", 0)
    x[:, 1] = x[:, 0] + gap * x[:, 1]
    jb.fit_density_regression(x, y).save(tmp_path / "fit")
    fit, ols = jb.load(tmp_path / "fit"), sm.OLS(y, sm.add_constant(x[:, :2])).fit()
    assert np.abs(fit.predict(x) - ols.fittedvalues).mean() < 0.1
    found = fit.expert_coefficients().loc[0, "x1"][["lower", "upper"]]
    np.testing.assert_allclose(found, ols.conf_int(0.1)[2], atol=0.5 * ols.bse[2])


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_tiny_noise_about_a_bent_line_is_measured(noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2 * ROWS)
    fit = jb.fit_density_regression(x, rng.normal(np.abs(x), noise))
    lower, upper = fit.interval([-1, 1])
    np.testing.assert_allclose(upper - lower, 2 * stats.norm.ppf(0.95) * noise, rtol=0.2)


def test_no_noise_about_a_bent_line_is_named():
    x = np.random.default_rng(0).normal(size=2 * ROWS)
    with pytest.warns(jb.FitWarning, match="almost exactly"):
        assert not jb.fit_density_regression(x, np.abs(x)).converged


def test_a_wild_value_that_is_fitted_is_named_by_its_row():
    x, y = draw("normal", 0)
    x[17, 3] = 150
    (warning,) = warnings_of(jb.fit_density_regression, x, y)
    assert "from the rest in 'x3'; see row 17 " in warning


@pytest.mark.parametrize("levels", [["no", "yes"], ["a", "b", "c"], [0, 1]])
def test_a_category_is_plotted_by_its_levels(levels):
    rng = np.random.default_rng(0)
    group = rng.integers(len(levels), size=ROWS)
    table = pd.DataFrame({"g": np.array(levels)[group]})
    fit = jb.fit_density_regression(table, rng.normal(5 * group - 3))
    for column in None, "g":
        (ax,) = fit.plot(column).axes
        assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, levels))
        (median,) = (each for each in ax.collections if each.get_label() == "median")
        heights = [segment[0, 1] for segment in median.get_segments()]
        np.testing.assert_allclose(heights, 5 * np.arange(len(levels)) - 3, atol=0.4)


def test_plots_say_that_a_fit_is_doubtful_and_leave_a_title_clear():
    with pytest.warns(jb.FitWarning):
        fit = jb.fit_density_regression(*draw("season", 0))
    for plot in fit.plot, fit.plot_calibration:
        figure, ax = plt.subplots(figsize=(4, 3))
        title = ax.set_title("A title of the user's own, as wide as the axes")
        plot(ax=ax)
        figure.canvas.draw()
        assert not ax.get_legend().get_window_extent().overlaps(title.get_window_extent())
        note = " ".join(ax.texts[0].get_text().split())
        assert note.startswith("Doubtful fit. The residuals of y have a season")
