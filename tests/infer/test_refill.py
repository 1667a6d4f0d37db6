"""The refill move, on sets of three kinds of item, whose posterior can be enumerated."""

import itertools
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import switchable_faults
from scipy import stats

from jaxbayes.infer import _refill
from jaxbayes.infer._refill import Evaluation, Slots, State

pytestmark = pytest.mark.quick

PRIOR, PROPOSAL, VALUES = np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5], [0.4, 1.0, -0.8]])
RATE, TOTAL, CAPACITY, CHAINS, MOVES = 1.5, 0.9, 3, 10_000, 150
WRONG_FORMULAS = {
    1: (_refill, "_log_correction", lambda after, before: 0 * after),
    2: (_refill, "_log_odds_of_filling", lambda model, others: model.log_count_ratio(others)),
}


def log_likelihood(total):
    return -((total - TOTAL) ** 2)


class Sum(NamedTuple):
    """The likelihood sees the sum of the items' values. Its screen is far from right."""

    def log_count_ratio(self, count):
        return jnp.log(RATE / (count + 1))

    def remove(self, values, slot):
        values = values.at[slot].set(0)
        return (values, slot), log_likelihood(values.sum())

    def neighbours(self, step, item, others):
        near = jnp.array([item, (item + step) % 3])
        return near, jnp.log(PRIOR)[near]

    def log_importance(self, items, others):
        return jnp.log(PRIOR / PROPOSAL)[items]

    def screen(self, context, items):
        return log_likelihood(context[0].sum() + jnp.asarray(VALUES)[items]) / 3 + items

    def evaluate(self, context, items, present):
        values = present * jnp.asarray(VALUES)[items]
        exact = log_likelihood(context[0].sum() + values)
        return Evaluation(exact, self.screen(context, items), values)

    def insert(self, context, value):
        return context[0].at[context[1]].set(value)


@cache
def program():
    def chain(fault, key):
        keys = jax.random.split(key, 3)
        candidates = jax.random.choice(keys[0], 3, (MOVES, 4), p=PROPOSAL)
        steps = jax.random.randint(keys[1], (MOVES,), 1, 3)
        random = _refill.draw_randomness(keys[2], candidates, steps, 2, CAPACITY)
        empty = State(Slots(jnp.zeros(CAPACITY, int), jnp.zeros(CAPACITY, bool)), jnp.zeros(3))
        with switchable_faults(fault, WRONG_FORMULAS):
            state, info = _refill.refill(Sum(), random, empty)
        return state.slots.packed(), info.overflows

    return jax.jit(jax.vmap(chain, (None, 0)))


def p_value(fault):
    drawn, overflowed = program()(fault, jax.random.split(jax.random.key(0), CHAINS))
    assert overflowed.any()
    kinds = np.asarray((drawn.items[..., None] == np.arange(3)) & drawn.active[..., None]).sum(1)
    sets = [s for s in itertools.product(range(4), repeat=3) if sum(s) <= CAPACITY]
    weights = [
        stats.poisson.pmf(s, RATE * PRIOR).prod() * np.exp(log_likelihood(VALUES @ s)) for s in sets
    ]
    counts = [(kinds == s).all(1).sum() for s in sets]
    return stats.chisquare(counts, CHAINS * np.array(weights) / sum(weights)).pvalue


def test_it_draws_from_the_posterior_cut_off_at_the_capacity():
    assert p_value(0) > 0.001


@pytest.mark.parametrize("fault", WRONG_FORMULAS, ids=["no correction", "removal ignored"])
def test_a_wrong_weight_is_caught(fault):
    assert p_value(fault) < 1e-9
