"""Seasons of a known period, and series that only look a little like one."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.problems.signals import simulate
from scipy.signal import lfilter

from jaxbayes.checks._season import find_season

ROWS = np.arange(240.0)
MONTHS = (pd.date_range("2000", periods=240, freq="MS") - pd.Timestamp("2000")).days.to_numpy()
WEEKDAYS = np.flatnonzero(np.arange(336) % 7 < 5).astype(float)
SCATTERED = np.random.default_rng(0).uniform(0, 50, 240)


def found(make, along=ROWS):
    """The seasons of 20 seeds of `make(noise)`."""
    noises = (np.random.default_rng(seed).normal(size=len(along)) for seed in range(20))
    return [season for noise in noises if (season := find_season(make(noise), along))]


@pytest.mark.parametrize(
    ("along", "signal", "period"),
    [
        (ROWS, np.sin(2 * np.pi * ROWS / 12), 12),
        (ROWS, 2 * np.sin(2 * np.pi * ROWS / 17.3) + 4 * (ROWS > 100) + ROWS / 20, 17.3),
        (ROWS, 2.0 * (ROWS % 7 > 4), 7),
        (ROWS, 5.0 * (ROWS % 12 == 11), 12),
        (ROWS, (ROWS % 24) / 4, 24),
        (ROWS, 1.5 * (ROWS % 2), 2),
        (ROWS[:72], 4 * np.sin(2 * np.pi * ROWS[:72] / 12), 12),
        (ROWS[:60], 8 * np.sin(2 * np.pi * ROWS[:60] / 12) + 30 * (ROWS[:60] > 25), 12),
        (MONTHS, 2 * np.sin(2 * np.pi * ROWS / 12), 365.25),
        (WEEKDAYS, 3.0 * (WEEKDAYS % 7 == 0), 7),
        (SCATTERED, 2 * np.sin(2 * np.pi * SCATTERED / 3), 3),
        (ROWS // 3, 2 * np.sin(2 * np.pi * (ROWS // 3) / 8), 8),
    ],
)
def test_a_season_is_found_with_its_period(along, signal, period):
    periods = np.array([season.period for season in found(lambda z: signal + z, along)])
    assert np.isclose(periods, period, rtol=0.02).sum() >= 18


def test_the_share_is_that_of_the_variance():
    shares = [season.share for season in found(lambda z: 2 * np.sin(np.pi * ROWS / 6) + z)]
    assert np.mean(shares) == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda z: z,
        lambda z: z**3,
        lambda z: lfilter([1], [1, -0.9], z),
        lambda z: lfilter([1], [1, 0.6], z),
        np.cumsum,
        lambda z: z + 20 * (abs(ROWS - 100) < 30),
        lambda z: z + np.exp(ROWS / 30),
        lambda z: z + 20 * np.sin(ROWS / 2) * np.exp(-(((ROWS - 120) / 30) ** 2)),
        lambda z: 0 * z,
        lambda z: 0 * z + (ROWS >= 120),
    ],
)
def test_noise_drift_steps_and_bursts_are_no_season(make):
    assert len(found(make)) <= 1


@pytest.mark.parametrize("name", ["blocks", "bumps", "doppler", "heavisine"])
def test_the_standard_signals_are_no_season(name):
    series = (simulate(name, 256, 5, seed) for seed in range(20))
    assert sum(find_season(y, x) is not None for x, _, y in series) <= 1


def test_regular_gaps_do_not_turn_a_step_into_a_season():
    assert len(found(lambda z: z + 30 * (WEEKDAYS > 150), WEEKDAYS)) <= 1


def test_a_season_too_faint_to_matter_is_passed_over():
    rows = np.arange(20_000.0)
    noise = np.random.default_rng(0).normal(size=len(rows))
    assert find_season(noise + 0.2 * np.sin(rows), rows) is None
    assert find_season(noise + np.sin(rows), rows).period == pytest.approx(2 * np.pi, rel=1e-3)
