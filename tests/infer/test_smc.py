"""The SMC sampler against enumeration of a quadratic model of 12 bits."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxbayes.infer import recycled_weights, tempered_smc
from jaxbayes.infer._smc import systematic
from jaxbayes.models.selection.svi._quadratic import gibbs_sweep, log_mass, log_mass_of_distinct

pytestmark = pytest.mark.quick
BITS, PARTICLES, RUNS, STEPS = 12, 400, 60, 10
_ENTRIES = 0.5 * np.random.default_rng(0).normal(size=(BITS, BITS))
MATRIX = _ENTRIES + _ENTRIES.T
STATES = np.array(list(itertools.product([0.0, 1.0], repeat=BITS)))
LOG_MASSES = np.einsum("si,ij,sj->s", STATES, MATRIX, STATES)
MOMENTS = np.einsum("s,si,sj->ij", special.softmax(LOG_MASSES), STATES, STATES)
LADDER = np.linspace(0, 1, STEPS + 1)[1:]


def run(ladder, move=gibbs_sweep):
    matrix = jnp.asarray(MATRIX)
    engine = tempered_smc(
        partial(log_mass, matrix), lambda key, bits, power: move(key, power * matrix, bits), ladder
    )

    def step(state, key):
        state, info = engine.step(key, state)
        return state, (state, info)

    def once(key):
        start, *steps = jax.random.split(key, STEPS + 1)
        bits = jax.random.bernoulli(start, shape=(PARTICLES, BITS)).astype(float)
        states, info = jax.lax.scan(step, engine.init(bits), jnp.stack(steps))[1]
        return states, info, recycled_weights(states)

    return jax.device_get(jax.jit(jax.vmap(once))(jax.random.split(jax.random.key(0), RUNS)))


def errors(weights, particles):
    """Of each run's first and second moments."""
    bits = particles.reshape(RUNS, -1, BITS)
    return (bits * weights.reshape(RUNS, -1, 1)).transpose(0, 2, 1) @ bits - MOMENTS


def biased(error):
    # Some moments are below one in all the particles together, and so show no spread.
    return (np.abs(error.mean(0)) > 4.5 * stats.sem(error) + 2e-4).any()


@pytest.mark.parametrize("ladder", [LADDER, None], ids=["fixed", "adaptive"])
def test_moments_and_log_z_match_enumeration(ladder):
    states, info, recycled = run(ladder)
    assert (states.inverse_temperature[:, -1] == 1).all()
    log_z = states.log_normaliser[:, -1] + BITS * np.log(2)
    ratios = np.exp(log_z - special.logsumexp(LOG_MASSES))
    assert stats.sem(ratios) < 0.03
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))

    plain = errors(np.exp(states.log_weights[:, -1]), states.particles[:, -1])
    reused = errors(recycled, states.particles)
    assert not biased(plain)
    assert not biased(reused)
    assert reused.std() < 0.8 * plain.std()
    if ladder is None:
        cooling = states.inverse_temperature < 1
        np.testing.assert_allclose(info.ess[cooling], PARTICLES / 2, rtol=1e-3)
    else:
        np.testing.assert_allclose(states.inverse_temperature[0], ladder, rtol=1e-6)


def test_the_check_catches_a_move_that_drops_the_factor_of_2():
    def halved(key, matrix, bits):
        return gibbs_sweep(key, (matrix + jnp.diag(jnp.diag(matrix))) / 2, bits)

    states, _, _ = run(LADDER, halved)
    assert biased(errors(np.exp(states.log_weights[:, -1]), states.particles[:, -1]))


def test_weights_survive_huge_and_impossible_log_ratios():
    engine = tempered_smc(lambda x: 1e5 * jnp.log(x), lambda key, x, power: x, [1.0])
    state = engine.init(jnp.array([-1.0, 0.0, 2.0, 3.0]))
    for _ in range(2):
        state, _ = engine.step(jax.random.key(0), state)
        np.testing.assert_array_equal(state.particles, 3)
        assert state.log_normaliser == pytest.approx(1e5 * np.log(3) - np.log(4), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_systematic_resampling_is_within_one_of_the_expected_counts(seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(50, 0.3))
    counts = np.bincount(systematic(jax.random.key(seed), jnp.log(weights)), minlength=50)
    assert np.abs(counts - 50 * weights).max() < 1


def test_distinct_particles_count_once():
    found = log_mass_of_distinct(jnp.asarray(MATRIX), jnp.asarray(STATES[[5, 9, 5, 5, 77]]))
    assert found == pytest.approx(special.logsumexp(LOG_MASSES[[5, 9, 77]]), rel=1e-5)
