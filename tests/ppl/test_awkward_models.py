"""Models on which a sampler can look sound and be wrong, against their exact answers."""

import gc
import itertools
from pathlib import Path

import conjugate
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conjugate import run
from numpyro import handlers
from scipy import special, stats

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")


@pytest.mark.parametrize("others", ["auto", "nuts"])
def test_outer_sites_that_are_almost_collinear(others):
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(25), np.arange(1950, 1975.0), rng.normal(300, 1, 25)]
    y, sds = rng.normal(design @ [-500, 0.2, 0.4]), np.array([3000.0, 5, 5])
    covariance = np.linalg.inv(design.T @ design + np.diag(sds**-2))

    def model():
        numpyro.sample("y", dist.Normal(design @ numpyro.sample("b", dist.Normal(0, sds))), obs=y)

    b = run(model, warmup=500, draws=2000, others=others).get_samples()["b"]
    z = np.linalg.solve(np.linalg.cholesky(covariance), (b - covariance @ design.T @ y).T)
    np.testing.assert_allclose(z.mean(1), 0, atol=0.15)
    np.testing.assert_allclose(np.cov(z), np.eye(3), atol=0.2)


@pytest.mark.parametrize("engine", ["RJMCMC", "smc"])
def test_a_nan_gradient_warns_and_the_draws_are_right(engine):
    y = np.random.default_rng(0).normal([4, -2, 0, 7, 1], 1, (10, 5))
    y[2, 1] = np.nan

    def model():
        means = numpyro.sample("means", dist.Normal(np.zeros(5), 5))
        numpyro.factor("y", jnp.where(np.isnan(y), 0, -((y - means) ** 2) / 2).sum())

    with pytest.warns(jb.FitWarning, match="gradient for 'means' is NaN"):
        means = (jb.smc(model).samples if engine == "smc" else run(model).get_samples())["means"]
    precisions = np.isfinite(y).sum(0) + 1 / 25
    np.testing.assert_allclose(means.mean(0), np.nansum(y, 0) / precisions, atol=0.05)
    np.testing.assert_allclose(means.std(0), precisions**-0.5, rtol=0.12)


def test_smc_with_latent_sites_that_are_masked_or_scaled():
    y = np.array([1.0, 2.5, 0.0, 1.5])
    seen = np.array([True, True, False, True])

    def model():
        with handlers.scale(scale=4.0):
            mean = numpyro.sample("mean", dist.Normal(0, 2))
        gap = numpyro.sample("gap", dist.Normal(0, 3).mask(False))
        numpyro.sample("gap's own term", dist.Normal(mean, 1), obs=gap)
        with numpyro.plate("rows", 4):
            numpyro.sample("y", dist.Normal(mean, 1), obs=y, obs_mask=seen)

    found = jb.smc(model, particles=4000)
    # The fourth power of the prior is a standard normal density, times a constant.
    constant = 4 * stats.norm.logpdf(0, 0, 2) - stats.norm.logpdf(0)
    exact = constant + stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(y[seen])
    assert found.log_evidence == pytest.approx(exact, abs=0.12)
    for draws in found.samples["gap"], found.samples["y"][:, 2]:
        np.testing.assert_allclose([draws.mean(), draws.var()], [1.25, 1.25], atol=0.12)


class Quartic(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value):
        return -(value**4)


def test_a_multinomial_a_site_with_no_sampler_and_a_sample_shape_in_a_block():
    totals, y = np.array([1.0, 4, 2]), np.array([2.5, -1.5])

    def model():
        counts = numpyro.sample("counts", dist.Multinomial(6, np.array([0.5, 0.2, 0.3])))
        numpyro.sample("totals", dist.Normal(counts), obs=totals)
        with jb.features("on", dist.Poisson(1.0), 8) as on:
            pairs = numpyro.sample("pairs", dist.Normal(), sample_shape=(2,))
        numpyro.sample("y", dist.Normal(jnp.where(on, pairs, 0).sum(-1), 0.5), obs=y)
        numpyro.sample("x", Quartic())

    samples = conjugate.run_wide(model, draws=8000)
    grid = np.array([a for a in itertools.product(range(7), repeat=3) if sum(a) == 6])
    weights = stats.multinomial(6, [0.5, 0.2, 0.3]).pmf(grid) * stats.norm(grid).pdf(totals).prod(1)
    np.testing.assert_allclose(samples["counts"].mean(0), np.average(grid, 0, weights), atol=0.04)
    counts = conjugate.COUNTS
    joint = stats.poisson.pmf(counts, 1) * stats.norm.pdf(
        y[:, None], 0, (counts + 0.25) ** 0.5
    ).prod(0)
    assert conjugate.distance(samples["on"].sum(1), joint) < 0.03
    assert samples["x"].var() == pytest.approx(special.gamma(0.75) / special.gamma(0.25), abs=0.02)


def test_sites_that_cannot_be_drawn_or_laid_out_are_refused_by_name():
    def in_a_block(law):
        with jb.features("on", dist.Poisson(1.0), 4):
            numpyro.sample("x", law)

    with pytest.raises(jb.InputError, match="'x' of the block 'on' is improper or has no `sample`"):
        run(in_a_block, Quartic())
    with pytest.raises(jb.InputError, match=r"'x' has the batch shape \(3,\)"):
        run(in_a_block, dist.Normal(np.zeros(3)))
    with pytest.raises(jb.InputError, match="'x' is improper or has no `sample`"):
        jb.smc(lambda: numpyro.sample("x", Quartic()))


@pytest.mark.parametrize("engine", ["RJMCMC", "smc"])
def test_a_likelihood_that_is_positive_on_a_small_part_of_the_prior(engine):
    def model():
        x = numpyro.sample("x", dist.Uniform(0, 1000))
        numpyro.factor("window", jnp.where(jnp.abs(x - 970) < 0.5, 0, -jnp.inf))

    if engine == "smc":
        found = jb.smc(model)
        assert found.log_evidence == pytest.approx(np.log(1e-3), abs=0.15)
    x = (found.samples if engine == "smc" else run(model).get_samples())["x"]
    assert stats.kstest(x, stats.uniform(969.5, 1).cdf).statistic < 0.06


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts Linux's mappings.")
def test_a_run_frees_the_compiled_code_of_the_one_before():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y)

    def mappings_after_a_run(y):
        run(model, y, warmup=5, draws=5)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    *_, second, third = map(mappings_after_a_run, [0.0, 1.0, 2.0])
    assert third - second < 50
