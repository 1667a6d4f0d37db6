"""Models with blocks of features whose posterior and evidence are known, and ways to run them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from scipy import special, stats

import jaxbayes as jb

COUNTS = np.arange(9)


def run(model, *args, draws=3000, warmup=300, chains=1, method="sequential", **options):
    mcmc = MCMC(
        jb.RJMCMC(model, **options),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method=method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def run_wide(model, *args, draws, **options):
    """The draws of 20 chains together, which take little longer than one chain's share of them."""
    mcmc = run(model, *args, draws=draws // 20, chains=20, method="vectorized", **options)
    return jax.device_get(mcmc.get_samples())


def distance(counts, weights):
    """Total variation between draws of counts, a row for each block, and unnormalised weights."""
    found = np.zeros(weights.shape)
    np.add.at(found, tuple(np.atleast_2d(counts)), 1)
    return np.abs(found / found.sum() - weights / weights.sum()).sum() / 2


def cut(weights):
    return weights / weights.sum(0)


def total(name, count, mean, sd):
    with jb.features(name, count, COUNTS[-1]) as active:
        terms = numpyro.sample(f"{name}_term", dist.Normal(mean, sd))
    return jnp.where(active, terms, 0).sum()


def one_block(y=None):
    numpyro.sample("y", dist.Normal(total("a", dist.Poisson(2.0), 1, 0.7), 0.2), obs=y)


def likelihood(y):
    return stats.norm.pdf(y, COUNTS, np.sqrt(0.49 * COUNTS + 0.04))


def one_block_joint(y):
    return cut(stats.poisson.pmf(COUNTS, 2)) * likelihood(y)


def random_rate(y=None):
    rate = numpyro.sample("rate", dist.Gamma(2, 0.3))
    numpyro.sample("y", dist.Normal(total("a", dist.Poisson(rate), 1, 0.7), 0.2), obs=y)


def random_rate_joint(y):
    """As (count, rate), and the rates. Much of the count's prior lies past the capacity."""
    rates = stats.gamma.ppf(np.arange(0.5, 4000) / 4000, 2, scale=1 / 0.3)
    return cut(stats.poisson.pmf(COUNTS[:, None], rates)) * likelihood(y)[:, None] / 4000, rates


def two_blocks(y):
    a, b = total("a", dist.Poisson(2.0), 1, 0.3), total("b", dist.Binomial(3, 0.5), -2, 0.5)
    numpyro.sample("y", dist.Normal(jnp.stack([a, a + b]), 0.3), obs=y)


def two_blocks_joint(y):
    joint = np.outer(cut(stats.poisson.pmf(COUNTS, 2)), stats.binom.pmf(COUNTS, 3, 0.5))
    for a, b in np.ndindex(joint.shape):
        covariance = 0.09 * a + np.diag([0.09, 0.09 + 0.25 * b])
        joint[a, b] *= stats.multivariate_normal([a, a - 2 * b], covariance).pdf(y)
    return joint


def regression(x, y):
    coefficients = jb.spike_and_slab("beta", x.shape[1], slab=dist.Normal(0, np.arange(1, 6) / 2))
    numpyro.sample("y", dist.Normal(x @ coefficients, 1), obs=y)


def regression_case():
    """x, y, each column's probability, and the log evidence. Two columns are nearly the same."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 5))
    x[:, 1] = x[:, 0] + 0.3 * x[:, 1]
    y = rng.normal(x @ [1, 0, 0, 0.5, 0])
    subsets = np.array(list(itertools.product([0, 1], repeat=5)))
    covariances = np.eye(25) + x * (subsets * np.arange(1, 6) ** 2 / 4)[:, None] @ x.T
    sizes = subsets.sum(1)
    joint = special.beta(1 + sizes, 10 - sizes) / special.beta(1, 5)
    joint *= [stats.multivariate_normal(cov=each).pdf(y) for each in covariances]
    return x, y, joint @ subsets / sum(joint), np.log(sum(joint))
