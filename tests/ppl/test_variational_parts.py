"""The formulas of `anneal` and `structured_vi`, each against enumeration."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.variational._changes import Pairing
from jaxbayes.ppl.variational._collect import leading, sources_of
from jaxbayes.ppl.variational._jumps import has_jump
from jaxbayes.ppl.variational._labellings import log_traced
from jaxbayes.ppl.variational._method import Score
from jaxbayes.ppl.variational.structured._move import move

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("idle_count", [False, True])
def test_the_ways_to_trace_features_to_factors_have_probabilities_that_sum_to_1(idle_count):
    """That makes the gain from the labellings a lower bound."""
    rng, size = np.random.default_rng(0), 4 if idle_count else 3
    densities, ranks = rng.uniform(size=(size, 3)), rng.normal(size=3)
    total = 0
    for sources in map(list, itertools.permutations(range(size), 3)):
        ratios, slot_ranks = np.ones((4, 4)), np.zeros(4)
        ratios[:size, sources] = densities / densities[sources, range(3)]
        slot_ranks[sources] = ranks
        total += np.exp(log_traced(ratios, slot_ranks, np.isin(range(4), sources), idle_count))
    assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.quick
def test_a_number_is_its_partners_partner():
    numbers = np.arange(-9, 9)
    for distance, offset in itertools.product(range(1, 5), range(8)):
        partners = Pairing(distance, offset).partners
        assert (abs(partners(numbers) - numbers) == distance).all()
        assert (partners(partners(numbers)) == numbers).all()


def test_the_move_of_particles_keeps_a_rugged_target():
    logs = 1.5 * np.random.default_rng(0).normal(size=16)
    logs[5] = -np.inf
    values, size = np.array(list(itertools.product([0, 1], repeat=4))), 40_000
    before = np.random.default_rng(1).choice(16, size, p=special.softmax(logs))
    code, pairing = jnp.array([8, 4, 2, 1]), Pairing(np.ones(4, int), np.zeros(4, int))
    step = partial(move, lambda rows: jnp.asarray(logs)[rows @ code], pairing, jnp.arange(4), 5)
    after = (
        jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), size), values[before]) @ code
    )
    counts = np.bincount(after, minlength=16)
    assert counts[5] == 0
    assert np.mean(after != before) > 0.4
    expected = size * np.delete(special.softmax(logs), 5)
    assert stats.chisquare(np.delete(counts, 5), expected).pvalue > 0.001


@pytest.mark.quick
def test_restarts_that_fall_behind_take_the_draws_of_those_that_lead():
    elbos = np.array([-50, -10.5, np.nan, -10, -12, -np.inf, -12])
    score = Score(elbos, np.array([99, 0, 0, 0, 0, 0, 0.6]), np.zeros(7))
    assert np.flatnonzero(leading(score)).tolist() == [1, 3, 6]
    assert sources_of(score).tolist() == [3, 1, 1, 3, 6, 3, 6]


@pytest.mark.parametrize(
    ("shape", "jumps"), [(lambda z: z > 0, True), (jax.nn.relu, False), (jnp.sin, False)]
)
def test_a_step_is_seen_to_jump_and_a_hinge_that_starts_flat_is_not(shape, jumps):
    def model():
        place = numpyro.sample("place", dist.Normal(numpyro.sample("centre", dist.Normal())))
        numpyro.sample("y", dist.Normal(3.0 * shape(place - 0.1)), obs=2.0)

    target = Target(model, (), {})
    assert jax.jit(partial(has_jump, target))(target.blank) == jumps
