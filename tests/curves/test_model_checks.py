"""Data that the model does not suit: each warning, its advice, and how often it is given."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from benchmarks.curves.accuracy import quiet_fit
from scipy.signal import lfilter

import jaxbayes as jb
from jaxbayes.models.curves.validation._model_checks import scatters_like_counts

X = np.arange(120.0)
LATE = X >= 60
SEASON = np.sin(2 * np.pi * X / 12)

# For each warning: words of it, and data that call for it.
FAULTS = {
    "fill code": lambda rng: np.where(rng.integers(120) == X, 1e6, rng.normal(3 * LATE)),
    "is binary": lambda rng: rng.random(120) < 0.2 + 0.5 * LATE,
    "small counts": lambda rng: rng.poisson(1 + 3 * LATE),
    "has a season": lambda rng: rng.normal(3 * LATE + 2 * SEASON),
    "changes along x": lambda rng: rng.normal(0, 1 + 2 * LATE),
    "grows with the level": lambda rng: rng.lognormal(1.3 * (np.abs(X - 60) < 30), 0.1),
    "below zero": lambda rng: rng.gamma(1.5, 1, 120),
    "noise_sd is far larger": lambda rng: rng.normal(3 * LATE),
    "times smaller": lambda rng: rng.normal(3 * LATE),
    "too small to resolve": lambda rng: rng.normal(1e13 * LATE * (1 + X / 1e9)),
}
NOISE_SDS = {
    "step in known noise": 1,
    "noise_sd is far larger": 100,
    "times smaller": np.where(X == 10, 1e-12, 1),
}
SUITED = {
    "step": lambda rng: rng.normal(10 + 3 * LATE),
    "step in known noise": lambda rng: rng.normal(10 + 3 * LATE),
    "sine and step": lambda rng: rng.normal(10 + 2 * np.sin(X / 10) + 3 * LATE, 0.5),
    "precise trend": lambda rng: rng.normal(50 + 1000 / (1 + np.exp((60 - X) / 15)), 0.3),
}

variational = partial(quiet_fit, method="variational")


def warnings_of(fit):
    return " ".join(fit.summary()["warnings"])


def rng():
    return np.random.default_rng(0)


# The last would compile the variational method in float64. test_extreme_values.py samples it.
@pytest.mark.parametrize("words", list(FAULTS)[:-1])
def test_each_fault_is_named_and_no_other(words):
    with pytest.warns(jb.FitWarning) as caught:
        fit = jb.fit_curve(
            X, FAULTS[words](rng()), method="variational", noise_sd=NOISE_SDS.get(words)
        )
    assert words in str(caught[0].message)
    assert not fit.converged
    # Here the level changes along x, and the warning says both.
    assert {each for each in FAULTS if each in warnings_of(fit)} - {"changes along x"} <= {words}
    assert "noise='" not in warnings_of(fit) or words == "below zero"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"thin": 4}, {"method": "variational"}], ids=str)
@pytest.mark.parametrize("name", FAULTS | SUITED)
def test_rates_over_twenty_seeds(name, options):
    makes = ((FAULTS | SUITED)[name](np.random.default_rng(seed)) for seed in range(20))
    given = [warnings_of(quiet_fit(X, y, noise_sd=NOISE_SDS.get(name), **options)) for y in makes]
    counts = {words: sum(words in each for each in given) for words in FAULTS}
    print(name, options, counts)
    assert counts[name] >= 18 if name in FAULTS else max(counts.values()) <= 1


def test_a_season_is_given_in_days_and_its_cure_is_no_longer_run():
    days, y = pd.date_range("2024", periods=120), rng().normal(LATE + 2 * SEASON, 0.3)
    # So short that the chains disagree whatever the rounding.
    given = warnings_of(quiet_fit(days, y, warmup=200, draws=100, thin=1))
    assert "period of about 12 days" in given
    assert "The chains disagree" in given
    assert "thin" not in given
    cured = variational(days, y - pd.Series(y).groupby(X % 12).transform("mean"))
    assert cured.converged
    assert cured.jumps()["size"].tolist() == pytest.approx([1], abs=0.2)


def test_a_sine_that_the_curve_has_fitted_needs_no_warning():
    truth = np.sin(2 * np.pi * X / 17)
    fit = variational(X, rng().normal(truth, 0.2))
    assert np.std(fit.predict(X) - truth) < 0.15
    assert fit.converged


def test_the_cures_of_a_changing_spread_work():
    sd = 1 + 2 * LATE
    assert variational(X, rng().normal(0, sd), noise_sd=sd).converged
    assert variational(X, np.log(FAULTS["grows with the level"](rng()))).converged
    assert variational(X, np.sqrt(FAULTS["small counts"](rng()) + 3 / 8)).converged
    assert "Correct `noise_sd`" in warnings_of(variational(X, rng().normal(0, sd), noise_sd=2))


def test_a_season_is_found_on_a_steep_trend():
    y = rng().normal(1000 * np.sin(X / 40) + 2 * np.sin(2 * np.pi * X / 6), 0.5)
    assert "period of about 6 " in warnings_of(variational(X, y))


@pytest.mark.quick
def test_counts_are_told_from_rounded_measurements_without_a_curve():
    def found(make):
        return sum(scatters_like_counts(1.0 * make(np.random.default_rng(i))) for i in range(20))

    assert found(FAULTS["small counts"]) >= 18
    assert found(lambda rng: rng.normal(10 + 3 * LATE).round()) <= 1
    assert found(lambda rng: rng.normal(5 + 100 * (X % 40 < 2), 0.7).round()) <= 1


def test_steps_without_noise_are_neither_binary_nor_below_zero():
    assert variational(X, LATE).converged


@pytest.mark.slow
def test_wandering_noise_is_not_taken_for_a_season_or_a_changing_spread():
    noises = (np.random.default_rng(seed).normal(size=120) for seed in range(20))
    fits = [variational(X, lfilter([1], [1, -0.8], z), noise="ar1") for z in noises]
    assert sum(any(words in warnings_of(fit) for words in FAULTS) for fit in fits) <= 1


@pytest.mark.quick
@pytest.mark.parametrize("width", [3, 10])
def test_the_legend_is_clear_of_a_title_and_of_the_data(step_fit, step_series, width):
    from matplotlib.figure import Figure

    ax = Figure((width, 3)).add_subplot()
    step_fit.plot(ax=ax)
    title = ax.set_title("A title that is set afterwards")
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(title.get_window_extent())
    assert legend.x1 <= ax.bbox.x1
    assert legend.y0 > ax.transData.transform((0, step_series[1].max()))[1]
    assert not ax.texts


def test_the_plot_of_a_doubtful_fit_says_why():
    (ax,) = variational(X, FAULTS["is binary"](rng())).plot().axes
    assert ax.texts[0].get_text().startswith("Doubtful fit. y is binary")
