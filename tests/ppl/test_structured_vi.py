"""`structured_vi` against exact evidence and enumeration."""

import itertools
import warnings

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from benchmarks.problems import regressions
from scipy import special, stats

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")


def orthogonal():
    """Given which columns are in, their coefficients are independent, so the family is exact."""
    rng = np.random.default_rng(1)
    x = 3 * np.linalg.qr(rng.normal(size=(25, 5)))[0]
    return x, rng.normal(x @ [1.5, 0, 0.7, 0, -0.8])


def test_it_meets_the_evidence_and_the_probabilities_of_an_orthogonal_design():
    x, y = orthogonal()
    subsets = np.array(list(itertools.product([0, 1], repeat=5)))
    covariances = np.eye(25) + x * (subsets * np.arange(1, 6) ** 2 / 4)[:, None] @ x.T
    logs = special.betaln(1 + subsets.sum(1), 10 - subsets.sum(1)) - special.betaln(1, 5)
    logs += [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    fit = jb.structured_vi(conjugate.regression, x, y)
    np.testing.assert_allclose(fit.elbos, special.logsumexp(logs), atol=0.03)
    found = fit.samples["beta_active"].mean((0, 1))
    np.testing.assert_allclose(found, special.softmax(logs) @ subsets, atol=0.05)


def test_it_lies_below_the_evidence_of_columns_that_are_nearly_the_same():
    x, y, probabilities, evidence = conjugate.regression_case()
    fit = jb.structured_vi(conjugate.regression, x, y)
    assert (fit.elbos < evidence).all()
    assert fit.elbos.max() > evidence - 0.3
    found = fit.catalogue(min_probability=0)["probability"]
    np.testing.assert_array_equal(found > 0.5, probabilities > 0.5)


def coins_and_classes(x, y, marks):
    """A spike and slab with no block, beside rows that each have one of three classes."""
    with numpyro.plate("columns", 5):
        included = numpyro.sample("included", dist.Bernoulli(0.3))
        slab = numpyro.sample("slab", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(x @ (included * slab), 1), obs=y)
    with numpyro.plate("rows", len(marks)):
        kind = numpyro.sample("kind", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
        numpyro.sample("mark", dist.Normal(2.0 * kind, 1), obs=marks)


@pytest.mark.usefixtures("unoptimised")
def test_coins_and_classes_under_vmap_meet_the_evidence_that_no_set_of_particles_could():
    """One factor for a slab, in or out, would lose over 1. So would the particles alone."""
    (x, y), marks = orthogonal(), np.random.default_rng(0).normal(2, 2, (2, 20))
    fits = jax.vmap(lambda a: jb.structured_vi(coins_and_classes, x, y, a, restarts=3))(marks)
    odds = 3 / 7 * stats.norm.pdf(y @ x / 3, 0, 37**0.5) / stats.norm.pdf(y @ x / 3)
    classes = stats.norm.pdf(marks[..., None], [0, 2, 4]) * [0.2, 0.3, 0.5]
    evidence = stats.norm.logpdf(y).sum() + np.log(0.7 * (1 + odds)).sum()
    evidence += np.log(classes.sum(-1)).sum(-1)
    gaps = evidence[:, None] - fits.elbos
    assert 0 < gaps.mean() < 0.3
    assert gaps.min() > -0.1
    found = {name: fits.samples[name].mean((1, 2)) for name in ("included", "kind")}
    np.testing.assert_allclose(found["included"], [odds / (1 + odds)] * 2, atol=0.1)
    np.testing.assert_allclose(found["kind"], classes @ [0, 1, 2] / classes.sum(-1), atol=0.15)


@pytest.mark.slow
def test_a_plain_density_of_discrete_sites_alone_meets_its_sum():
    def chain(spins):
        return 1.5 * (spins[1:] == spins[:-1]).sum() + 0.4 * spins[0]

    fit = jb.structured_vi(jb.as_model(chain, dist.Bernoulli(jnp.full(6, 0.5))))
    logs = [chain(np.array(spins)) for spins in itertools.product([0, 1], repeat=6)]
    np.testing.assert_allclose(fit.elbos, special.logsumexp(logs), atol=0.1)


@pytest.mark.slow
def test_slots_that_are_alike_and_have_discrete_sites_stay_below_their_evidence():
    def model(y):
        with jb.features("a", dist.Binomial(3, 0.4), 3) as active:
            steps = numpyro.sample("step", dist.DiscreteUniform(1, 3))
        numpyro.sample("y", dist.Normal(jb.total(active, steps), 0.5), obs=y)

    sums = [np.array([sum(a) for a in itertools.product([1, 2, 3], repeat=j)]) for j in range(4)]
    joint = [stats.norm.pdf(4, each, 0.5).mean() for each in sums]
    joint *= stats.binom.pmf(range(4), 3, 0.4)
    for engine, lost in (jb.structured_vi, 0.1), (jb.anneal, 1.5):
        best = engine(model, 4.0).elbos.max()
        assert -0.02 < np.log(sum(joint)) - best < lost


@pytest.mark.slow
@pytest.mark.parametrize("model", [regressions.model, regressions.plain_model])
def test_it_finds_ten_columns_of_a_hundred_from_fifty_rows(model):
    """A fit may rightly warn of a hard data set. Its mistakes count all the same."""
    mistakes = []
    for seed in range(20):
        x, y, coefficients = regressions.simulate(100, 0.3, seed)
        with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
            fit = jb.structured_vi(model, x, y)
        found = (fit.samples["beta"] != 0).mean((0, 1)) > 0.5
        mistakes.append((found != (coefficients != 0)).sum())
    assert np.mean(mistakes) <= 0.5
