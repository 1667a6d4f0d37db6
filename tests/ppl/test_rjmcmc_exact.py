"""`RJMCMC` against exact posteriors, its prior, and importance sampling."""

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conjugate import distance, run, run_wide
from helpers import z_score
from scipy import special, stats

import jaxbayes as jb
from jaxbayes.ppl.moves._hmc import block_hmc
from jaxbayes.ppl.target._density import Target


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"birth": {"a_term": dist.Exponential(2.0)}, "inverse_temperatures": [1, 0.1, 0.01]},
    ],
)
def test_one_block(options):
    samples = run_wide(conjugate.one_block, 4.0, draws=8000, **options)
    assert distance(samples["a"].sum(1), conjugate.one_block_joint(4.0)) < 0.03
    idle = samples["a_term"][~samples["a"]]
    np.testing.assert_allclose([idle.mean(), idle.std()], [1, 0.7], atol=0.02)


def test_two_blocks():
    y = np.array([2.5, -0.5])
    samples = run_wide(conjugate.two_blocks, y, draws=12_000)
    assert distance([samples[k].sum(1) for k in "ab"], conjugate.two_blocks_joint(y)) < 0.03


@pytest.mark.parametrize("others", ["walk", "nuts"])
def test_a_count_with_a_random_rate(others):
    samples = run_wide(conjugate.random_rate, 6.0, draws=8000, others=others)
    joint, rates = conjugate.random_rate_joint(6.0)
    assert distance(samples["a"].sum(1), joint.sum(1)) < 0.03
    assert abs(z_score(samples["rate"][None], np.average(rates, weights=joint.sum(0)))) < 4


def test_slots_need_not_be_exchangeable():
    x, y, inclusion, _ = conjugate.regression_case()
    mcmc = run(conjugate.regression, x, y, draws=300, chains=20, method="vectorized")
    np.testing.assert_allclose(jb.summarise_features(mcmc).inclusion, inclusion, atol=0.03)


def test_a_rough_hmc_step_keeps_its_target():
    target = Target(conjugate.one_block, (1.0,), {})

    def move(key, term):
        position = {"a": np.arange(8) < 1, "a_term": jnp.full(8, term)}
        moved, chance = block_hmc(
            target, target.blocks["a"], jnp.full((1, 1), 0.3), 8, key, position, 1
        )
        return moved["a_term"][0], chance

    exact, size = stats.norm(1, (1 / 0.49 + 25) ** -0.5), 20_000
    keys = jax.random.split(jax.random.key(0), size)
    terms, chances = jax.jit(jax.vmap(move))(keys, exact.rvs(size, 0))
    assert 0.3 < chances.mean() < 0.8
    assert stats.kstest(terms, exact.cdf).pvalue > 0.01


def tangled(y=None):
    """Vector, constrained and discrete sites that depend on each other, on outer ones and on J."""
    top = numpyro.sample("top", dist.Gamma(4, 2))
    shift = numpyro.sample("shift", dist.Poisson(1.0))
    with jb.features("on", dist.Poisson(top), 5) as active:
        shares = numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 2, 3])))
        kind = numpyro.sample("kind", dist.Categorical(shares))
        size = numpyro.sample("size", dist.Uniform(0, top + kind))
        with numpyro.plate("pair", 2):
            tilt = numpyro.sample("tilt", dist.Normal(size, 1 + active.sum() / 2))
    means = jnp.where(active, jnp.stack([size * shares[:, 0], kind, tilt[0] / 3]), 0).sum(1)
    numpyro.sample("y", dist.Normal(means + shift / 2, 1), obs=y)


def traits(draws):
    inside = draws["shares"][..., 0], draws["kind"], draws["size"], draws["tilt"][:, 0] ** 2
    sums = [np.where(draws["on"], each, 0).sum(1) for each in inside]
    return np.array([draws["on"].sum(1), draws["top"], draws["shift"], *sums])


def tangled_prior(size):
    """Draws of the same model in NumPy, and the mean of y given each."""
    rng, slots = np.random.default_rng(1), (size, 5)
    top, shift = rng.gamma(4, 1 / 2, size), rng.poisson(1.0, size)
    log_chances = stats.poisson.logpmf(np.arange(6), top[:, None])
    count = (log_chances + rng.gumbel(size=(size, 6))).argmax(1)[:, None]
    shares = rng.dirichlet([1.0, 2, 3], slots)
    kind = (np.log(shares) + rng.gumbel(size=shares.shape)).argmax(-1)
    sizes = rng.uniform(0, top[:, None] + kind)
    tilt = rng.normal(sizes[:, None], 1 + count[:, None] / 2, (size, 2, 5))
    on = np.arange(5) < count
    means = (on * np.array([sizes * shares[..., 0], kind, tilt[:, 0] / 3])).sum(-1) + shift / 2
    draws = {"top": top, "shift": shift, "on": on, "shares": shares, "kind": kind}
    return draws | {"size": sizes, "tilt": tilt}, means.T


@pytest.mark.parametrize("y", [None, np.array([2.0, 1.0, 3.0])], ids=["prior", "posterior"])
def test_tangled_sites(y):
    prior, means = tangled_prior(400_000)
    logs = np.zeros(len(means)) if y is None else stats.norm.logpdf(y, means).sum(1)
    weights, samples = special.softmax(logs), run_wide(tangled, y, draws=8000)
    assert distance(samples["on"].sum(1), np.bincount(prior["on"].sum(1), weights)) < 0.03
    for found, expected in zip(traits(samples), traits(prior) @ weights, strict=True):
        assert abs(z_score(found[None], expected)) < 4
    if y is None:
        np.testing.assert_allclose(samples["y"].std(0), np.sqrt(means.var(0) + 1), 0.05)


def test_tempering_crosses_between_modes_of_a_plain_density_with_no_gradient():
    def log_density(x):
        x = jax.lax.while_loop(lambda a: a > 1e9, lambda a: a / 2, x)
        return jnp.logaddexp(np.log(3) - (x - 6) ** 2 / 0.02, -((x + 6) ** 2) / 0.02)

    model = jb.as_model(log_density, dist.Normal(0, 5))
    mcmc = run(model, draws=4000, inverse_temperatures=0.2 ** np.arange(6))
    assert (mcmc.get_samples()["x"] > 0).mean() == pytest.approx(0.75, abs=0.05)
