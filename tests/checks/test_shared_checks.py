import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special

from jaxbayes.checks._extremes import describe_extremes, extreme_rows
from jaxbayes.checks._response import goes_below_zero, is_binary, is_small_count
from jaxbayes.checks._spread import spread_change
from jaxbayes.io._figures import axes_or_new, finished

pytestmark = pytest.mark.quick

X = np.linspace(0, 1, 200)


def alarms(check):
    return sum(bool(check(np.random.default_rng(seed))) for seed in range(200))


@pytest.mark.parametrize("code", [1e6, -1e12, 9.97e36, 1.7e308, -999, 9999])
@pytest.mark.parametrize("rows", [[7], [0, 50, 199], list(range(5, 200, 3))])
def test_fill_codes_are_found(code, rows):
    values = np.random.default_rng(0).normal(50, 10, 200)
    values[rows], values[1] = code, np.nan
    assert extreme_rows(values).tolist() == rows
    assert f"y is {code:g} at row" in describe_extremes("y", values, np.array(rows), "row")


def test_codes_of_different_sizes_are_found_together():
    values = np.random.default_rng(0).integers(0, 2, 60).astype(float)
    values[[3, 9]] = 1e6, 1e12
    assert extreme_rows(values).tolist() == [3, 9]


@pytest.mark.parametrize(
    "column",
    [
        lambda rng: rng.standard_cauchy(200),
        lambda rng: rng.lognormal(0, 3, 200),
        lambda rng: rng.lognormal(0, 2, 200) * (rng.random(200) < 0.02),
        lambda rng: 1e6 * (rng.random(200) < 0.05),
        lambda rng: rng.normal(X > 0.8, 1e-6),
        lambda rng: np.exp(-(((X - rng.random()) / 0.005) ** 2)),
    ],
)
def test_honest_columns_have_no_extremes(column):
    assert alarms(lambda rng: len(extreme_rows(column(rng)))) <= 10


def test_kinds_of_response():
    rng = np.random.default_rng(0)
    assert is_binary(rng.integers(1, 3, 50))
    assert not any(map(is_binary, [np.ones(9), np.arange(9) % 3, np.eye(9)[0]]))
    assert is_small_count(rng.poisson(1 + 30 * X), 1 + 30 * X)
    assert not is_small_count(rng.poisson(500 + X), 500 + X)
    assert not is_small_count(np.round(rng.normal(10 + X)), 10 + X)
    assert not is_small_count(rng.gamma(2, 2, 200), np.full(200, 4))


def test_intervals_below_zero_need_a_quantity_that_never_is():
    def check(y):
        return goes_below_zero(y, special.ndtr(-y.mean(keepdims=True) / y.std()))

    assert alarms(lambda rng: check(rng.exponential(size=200))) == 200
    for mean in 1, 1.6, 2, 3:
        assert alarms(lambda rng, mean=mean: check(rng.normal(mean, 1, 50))) <= 4


@pytest.mark.parametrize(
    "sd",
    [1 + 2 * (X > 0.6), 0.2 + X, 1 + 2 * (abs(X - 0.5) < 0.15)],
    ids=["step", "growth", "burst"],
)
def test_a_changing_spread_is_found(sd):
    assert alarms(lambda rng: spread_change(rng.normal(0, sd), X)) >= 190


def test_a_change_of_spread_is_measured():
    x = np.linspace(0, 1, 8000)
    found = spread_change(np.random.default_rng(0).normal(0, 1 + 2 * (x > 0.5)), x)
    assert found.factor == pytest.approx(3, rel=0.1)
    assert found.trend > 0
    assert min(abs(found.lower - 0.5), abs(found.upper - 0.5)) < 0.01


def test_a_steady_spread_raises_no_alarm():
    assert alarms(lambda rng: spread_change(rng.normal(size=200), X)) <= 4
    assert alarms(lambda rng: spread_change(rng.standard_t(2, 40), X[:40])) <= 4
    # The spread follows the rows' order here, and not the variable.
    assert alarms(lambda rng: spread_change(rng.normal(0, 0.1 + X), np.arange(200) % 2)) <= 4


def test_a_doubtful_plot_says_why_below_its_axes():
    ax = axes_or_new(None, (6, 3))
    assert not finished(ax).axes[0].texts
    figure = finished(ax, ["The chains disagree: R-hat is 1.20. Run for longer.", "Another."])
    figure.canvas.draw()
    (mark,) = ax.texts
    assert mark.get_text().startswith("Doubtful fit. The chains disagree: R-hat is 1.20. The summ")
    assert 0 <= mark.get_window_extent().y0 < mark.get_window_extent().y1 < ax.bbox.y0
    plt.close(figure)
