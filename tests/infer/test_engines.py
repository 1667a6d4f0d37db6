"""The public engines, on models whose answers are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbayes import InputError
from jaxbayes.infer import Padded, Proposal, parallel_tempering, reversible_jump
from jaxbayes.infer._gamma import draw_gamma
from jaxbayes.infer._weighted import pick_weighted

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]
RATE, OBSERVED, NOISE = 2.0, 3.0, 0.7


def propose_term(key, move, state):
    """One noisy observation of a sum of J standard normal terms. The context is the sum."""
    new = jax.random.normal(key)
    total = state.context + move.adds * new - move.removes * state.features.get(move.slot)
    log_ratio = ((OBSERVED - state.context) ** 2 - (OBSERVED - total) ** 2) / (2 * NOISE**2)
    return Proposal(state.features.put(move.slot, new), total, log_ratio)


def trace(engine, state, chains, steps):
    def step(state, key):
        state, info = engine.step(key, state)
        return state, (state, info)

    def chain(key):
        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))


def smallest_first(features):
    return 1 / jnp.abs(features.items)


@pytest.mark.parametrize("capacity", [3, 16])
@pytest.mark.parametrize(
    "options", [{}, {"follow_prior": True}, {"removal_weights": smallest_first}]
)
def test_reversible_jump_matches_the_exact_posterior_of_the_count(capacity, options):
    engine = reversible_jump(propose_term, lambda j: jnp.log(RATE / (j + 1)), moves=20, **options)
    states, info = trace(engine, engine.init(Padded(jnp.zeros(capacity), 0), 0.0), 32, 1000)
    j = np.arange(capacity + 1)
    exact = stats.poisson.pmf(j, RATE) * stats.norm.pdf(OBSERVED, 0, np.sqrt(j + NOISE**2))
    counts = np.bincount(states.features.count[:, 50:].ravel(), minlength=capacity + 1)
    assert np.abs(counts / counts.sum() - exact / exact.sum()).sum() / 2 < 0.015
    sums = jnp.where(states.features.active, states.features.items, 0).sum(-1)
    np.testing.assert_allclose(sums, states.context, atol=1e-3)
    assert (info.proposed.sum(-1) == 20).all()
    assert (info.overflows.sum() > 0) == (capacity == 3)


def test_a_context_committed_on_acceptance_gives_the_same_chain():
    def propose_change(key, move, state):
        proposal = propose_term(key, move, state)
        return proposal._replace(context=proposal.context - state.context)

    eager, lazy = (
        trace(engine, engine.init(Padded(jnp.zeros(16), 0), 0.0), 4, 50)[0]
        for engine in (
            reversible_jump(propose_term, lambda j: -0.2, moves=5),
            reversible_jump(propose_change, lambda j: -0.2, moves=5, commit=jnp.add),
        )
    )
    assert np.ptp(eager.features.count) > 2
    np.testing.assert_array_equal(lazy.features.count, eager.features.count)
    np.testing.assert_allclose(lazy.context, eager.context, atol=1e-4)


def test_a_ratio_of_nan_is_a_rejection():
    engine = reversible_jump(
        lambda key, move, state: Proposal(state.features, None, jnp.nan), lambda j: 0.0, moves=50
    )
    state, info = engine.step(jax.random.key(0), engine.init(Padded(jnp.zeros((4, 2)), 2)))
    assert state.features.count == 2
    assert info.accepted.sum() == 0


@pytest.mark.parametrize("options", [{"moves": 0}, {"jump_probability": 1.5}])
def test_bad_engine_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        reversible_jump(propose_term, lambda j: 0.0, **options)


@pytest.mark.parametrize("vectorise", [True, False])
def test_tempering_weighs_modes_that_one_chain_cannot_cross(vectorise):
    def log_likelihood(x):
        return jnp.logaddexp(jnp.log(0.25) - 8 * (x + 3) ** 2, jnp.log(0.75) - 8 * (x - 3) ** 2)

    def walk(key, x, power):
        move, uniform = jax.random.split(key)
        new = x + 0.4 * jax.random.normal(move) / jnp.sqrt(power)
        log_ratio = power * (log_likelihood(new) - log_likelihood(x)) + (x**2 - new**2) / 50
        return jnp.where(jnp.log(jax.random.uniform(uniform)) < log_ratio, new, x), None

    def share_on_the_right(ladder):
        engine = parallel_tempering(walk, log_likelihood, ladder, vectorise=vectorise)
        states, _ = trace(engine, engine.init(jnp.array(-3.0)), 16, 4000)
        return (states.replicas[:, 200:, 0] > 0).mean()

    assert share_on_the_right([1.0]) == 0
    assert share_on_the_right([1, 0.3, 0.08, 0.02]) == pytest.approx(0.75, abs=0.025)


@pytest.mark.parametrize("shape", [0.2, 1.0, 2.5, 40.0, 5e5])
def test_gamma_draws_follow_the_gamma_distribution(shape):
    draws = np.asarray(draw_gamma(jax.random.key(1), jnp.full(50_000, shape)))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_gamma_draws_end_for_shapes_with_no_distribution():
    draws = draw_gamma(jax.random.key(0), jnp.array([0.0, jnp.nan, -1.0, jnp.inf]))
    np.testing.assert_array_equal(draws, [0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("size", [1, 5, 16, 300])
def test_a_weighted_pick_inverts_the_cumulative_weights(size):
    weights = np.random.default_rng(0).integers(3, size=size).astype(float)
    weights[size // 2] = 1
    shares = (np.arange(weights.sum()) + 0.5) / weights.sum()
    picks = jax.vmap(pick_weighted, (0, None))(np.r_[shares, 0, 1], jnp.asarray(weights))
    np.testing.assert_array_equal(np.bincount(picks[:-2], minlength=size), weights)
    assert weights[picks[-2:]].all()
