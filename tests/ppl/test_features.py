"""A block of features is an ordinary part of a NumPyro model."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conjugate import COUNTS, cut, distance, one_block
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxbayes as jb
from jaxbayes.ppl._features import Subset

pytestmark = [
    pytest.mark.quick,
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("error"),
]


def test_the_log_density_is_the_stated_one():
    active, terms = COUNTS[:8] % 3 == 0, np.linspace(-1, 2, 8)
    expected = np.log(cut(stats.poisson.pmf(COUNTS, 2))[3] / special.comb(8, 3))
    expected += stats.norm.logpdf(terms, 1, 0.7).sum()
    expected += stats.norm.logpdf(1.5, terms[active].sum(), 0.2)
    found, _ = log_density(one_block, (1.5,), {}, {"a": active, "a_term": terms})
    assert found == pytest.approx(expected, rel=1e-5)


def test_predictive_draws_the_prior_and_fills_idle_slots():
    draws = Predictive(one_block, num_samples=20_000)(jax.random.key(0))
    assert distance(draws["a"].sum(1), stats.poisson.pmf(COUNTS, 2)) < 0.015
    np.testing.assert_allclose(draws["a"].mean(0), 0.25, atol=0.015)
    assert stats.kstest(draws["a_term"][~draws["a"]], stats.norm(1, 0.7).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (lambda: dist.Binomial(2, 0.5), [0.25, 0.5, 0.25, 0, 0]),
        (lambda: dist.Categorical(np.array([0.1, 0.9])), [0.1, 0.9, 0, 0, 0]),
        (lambda: dist.DiscreteUniform(3, 9), [0, 0, 0, 0.5, 0.5]),
        (lambda: dist.Delta(2), [0, 0, 1, 0, 0]),
        (lambda: dist.Geometric(0.5), np.array([16, 8, 4, 2, 1]) / 31),
    ],
)
def test_any_count_is_cut_to_the_capacity(count, expected):
    np.testing.assert_allclose(np.exp(Subset(count(), 4).log_counts()), expected, atol=1e-6)


@settings(deadline=None, derandomize=True, max_examples=20)
@given(st.floats(0.01, 500), st.integers(1, 4))
def test_the_subsets_have_probability_one(rate, capacity):
    subsets = np.array(list(itertools.product([False, True], repeat=capacity)))
    assert np.exp(Subset(dist.Poisson(rate), capacity).log_prob(subsets)).sum() == pytest.approx(
        1, 1e-4
    )


def test_bad_blocks_are_refused():
    def enter(count, capacity):
        with handlers.seed(rng_seed=0), jb.features("a", count, capacity):
            pass

    for count, capacity, message in (
        (3, 5, "distribution of one whole number"),
        (dist.Poisson(np.ones(2)), 5, "distribution of one whole number"),
        (dist.Normal(), 5, "must be discrete"),
        (dist.Poisson(1.0), 0, "capacity must be a whole number"),
    ):
        with pytest.raises(jb.InputError, match=message):
            enter(count, capacity)
    with pytest.raises(jb.InputError, match="inside a plate"), numpyro.plate("rows", 3):
        enter(dist.Poisson(1.0), 5)
