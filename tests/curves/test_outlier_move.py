"""Runs of outliers and pairs of steps change places without changing the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from curve_prior import LIMIT, SCALES, X, make_problem
from helpers import switchable_faults
from scipy import stats

from jaxbayes.infer import Padded
from jaxbayes.models.curves._model import Feature, feature_sum
from jaxbayes.models.curves._prior import centre_quantile
from jaxbayes.models.curves.rjmcmc import _outliers
from jaxbayes.models.curves.rjmcmc._boxes import BOX, STEP
from jaxbayes.models.curves.rjmcmc._sampler import starting_parameters

KERNELS, COPIES, CAPACITY = (BOX, STEP), 20_000, 32
WRONG = {1: (_outliers, "_log_weight", lambda prior, proposal: (prior - proposal).sum() + 0.7)}


def test_it_keeps_the_posterior_unless_its_ratio_is_doubled():
    """Features from the prior are draws from the posterior of data that are simulated from them."""
    rng, problem, size = np.random.default_rng(0), make_problem("default", 1.0), (COPIES, CAPACITY)
    prior = jax.tree.map(jnp.asarray, problem.prior._replace(rate_shape=10.0, rate_rate=2.0))
    data = jax.tree.map(lambda rows: jnp.asarray(rows[: len(X) + 2]), problem.data)
    items = Feature(
        centre_quantile(prior, jnp.asarray(rng.uniform(size=size))),
        rng.uniform(prior.min_log_width, prior.max_log_width, size),
        (rng.uniform(size=size) < rng.uniform(size=(COPIES, 1))).astype(int),
        rng.normal(0, 2, size),
    )
    before = Padded(items, rng.poisson(rng.gamma(10, 1 / 2, COPIES)))
    noise = np.pad(SCALES * rng.standard_t(3, (COPIES, len(X))), [(0, 0), (0, 2)])
    start = jax.tree.map(jnp.asarray, starting_parameters(problem.prior, 2, False, CAPACITY, None))

    def move(fault, key, features, noise):
        given = data._replace(y=noise + feature_sum(KERNELS, features, data.x))

        def once(state, key):
            return _outliers.trade_outliers(key, KERNELS, given, prior, *state, 1.0), None

        with switchable_faults(fault, WRONG):
            state = start._replace(features=features), noise
            (moved, residuals), _ = jax.lax.scan(once, state, jax.random.split(key, 4))
        error = given.y - feature_sum(KERNELS, moved.features, data.x) - residuals
        return moved.features, jnp.abs(error).max()

    def describe(features):
        each, active = jax.device_get((features.items, features.active))
        totals = 1, each.coefficient**2, each.log_width, each.centre
        return np.array([(active * values).sum(1, float) for values in totals])

    program, keys = (
        jax.jit(jax.vmap(move, (None, 0, 0, 0))),
        jax.random.split(jax.random.key(0), COPIES),
    )
    (right, errors), (wrong, _) = (program(fault, keys, before, noise) for fault in (0, 1))
    first = describe(before)
    assert errors.max() < 1e-3
    assert np.mean(right.count != before.count) > 0.02
    assert np.abs(stats.ttest_rel(describe(right), first, 1).statistic).max() < LIMIT
    assert np.abs(stats.ttest_rel(describe(wrong), first, 1).statistic).max() > 2 * LIMIT
