"""Annealing and restarts, on objectives whose answers are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbayes.infer import batched_restarts, simulated_annealing

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]
HEIGHTS = np.array([1.0, 0.0, 0.5, 0.0, 3.0, 0.0, 0.2, 0.0])


def height(place):
    return jnp.asarray(HEIGHTS)[place]


def hop(key, place, temperature):
    new = (place + jax.random.rademacher(key, ())) % len(HEIGHTS)
    return new, height(new) - height(place)


def climb(schedule, restarts, steps=100):
    engine = batched_restarts(
        simulated_annealing(hop, schedule, moves=10), lambda state: height(state.position)
    )
    keys = jax.random.split(jax.random.key(0), steps)
    start = engine.init(jnp.zeros(restarts, int))
    return jax.lax.scan(lambda state, key: engine.step(key, state), start, keys)


def test_at_one_temperature_annealing_follows_the_boltzmann_distribution():
    states, _ = climb(lambda step: 1.5, 8000)
    exact = np.exp(HEIGHTS / 1.5) / np.exp(HEIGHTS / 1.5).sum()
    np.testing.assert_allclose(np.bincount(states.position) / 8000, exact, atol=0.02)


def test_cooling_leaves_the_local_maximum_that_traps_a_greedy_climb():
    assert (climb(lambda step: 0, 200)[0].position == 0).all()
    states, info = climb(lambda step: 2 * 0.97**step, 200)
    assert (states.position == HEIGHTS.argmax()).mean() > 0.95
    gains = info.restarts.gain.sum(0)
    np.testing.assert_allclose(HEIGHTS[0] + gains, info.objectives[-1], atol=1e-4)


def test_more_restarts_leave_the_earlier_ones_alone():
    few, many = (climb(lambda step: 2.0, restarts)[1].objectives for restarts in (3, 7))
    np.testing.assert_array_equal(few, many[:, :3])
    assert (many[:, 0] != many[:, 1]).any()


def test_nan_is_neither_taken_nor_the_best():
    stuck = simulated_annealing(lambda key, x, temperature: (x + 1, jnp.nan), lambda step: 1.0)
    engine = batched_restarts(stuck, lambda state: jnp.log(state.position))
    states, info = engine.step(jax.random.key(0), engine.init(jnp.array([-1.0, 3.0, 2.0])))
    np.testing.assert_array_equal(states.position, [-1, 3, 2])
    assert info.best == 1
