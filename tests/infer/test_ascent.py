from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._divergences import (
    dirichlet_divergence,
    expected_log,
    expected_log_weights,
    gamma_divergence,
)
from jaxbayes.runtime._ascents import Ascent, run_ascents
from jaxbayes.runtime._plans import run_plan

pytestmark = pytest.mark.quick
SHAPES = np.array([0.01, 0.3, 1, 5.9, 6.1, 40, 3e3, 5e6])


@dataclass(frozen=True)
class Halving(Ascent):
    def engine(self, least_steps):
        def update(key, x, steps):
            return x / 2, -jnp.abs(x / 2)

        return ascent(update, tolerance=0.01, patience=2, least_steps=least_steps)


def halve(*arguments, **options):
    return run_plan(run_ascents(Halving(), *arguments, seed=0, **options))


def test_each_restart_stops_by_itself_however_the_run_is_divided():
    starts = np.array([1.0, 1024.0, np.nan, 0.0])
    ends = halve(0, starts, max_steps=100)
    assert ends.settled.all()
    assert ends.steps[1] == ends.steps[0] + 10
    np.testing.assert_array_equal(ends.position, starts / 2.0**ends.steps)
    assert ends.position[0] == 2**-10
    divided = halve(0, starts, max_steps=100, batches=2, round_steps=3)
    np.testing.assert_array_equal(divided.position, ends.position)


def test_the_limits_on_steps_hold():
    starts = np.array([1.0, 1024.0, 2.0, 0.0])
    assert (halve(30, starts, max_steps=100).steps == 32).all()
    cut = halve(0, starts, max_steps=5)
    np.testing.assert_array_equal(cut.settled, [False, False, False, True])


def test_gamma_terms_keep_their_digits_in_float32():
    rates = 0.7 * SHAPES + 0.2
    mean_log = special.digamma(SHAPES) - np.log(rates)
    np.testing.assert_allclose(expected_log(SHAPES, rates), mean_log, 1e-5, 1e-5)
    prior = 0.1 * np.log(0.05) - special.gammaln(0.1) - 0.9 * mean_log - 0.05 * SHAPES / rates
    exact = -stats.gamma(SHAPES, scale=1 / rates).entropy() - prior
    np.testing.assert_allclose(gamma_divergence(SHAPES, rates, 0.1, 0.05), exact, 1e-5, 2e-5)


def test_dirichlet_terms_keep_their_digits_in_float32():
    mean_logs = special.digamma(SHAPES) - special.digamma(SHAPES.sum())
    np.testing.assert_allclose(expected_log_weights(SHAPES), mean_logs, 1e-5, 1e-6)
    prior = special.gammaln(0.8) - 8 * special.gammaln(0.1) - 0.9 * mean_logs.sum()
    exact = -stats.dirichlet(SHAPES).entropy() - prior
    assert float(dirichlet_divergence(SHAPES, 0.1)) == pytest.approx(exact, abs=1e-4)
