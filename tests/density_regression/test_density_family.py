"""`mixture_of_experts`, and the family's model, log-density and engine."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from benchmarks.problems.conditionals import LINES, SDS, three_experts
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxbayes as jb
from jaxbayes.families import density_regression

NUMBERS = {"noise_scale": 0.4, "noise_shape": 3.0, "slope_scale": 2.0, "gate_scale": 5.0}
FAMILY = density_regression.with_options(capacity=4, **NUMBERS)
X = np.random.default_rng(0).normal(size=(20, 2))


def standardised(seed, rows=300):
    x, y, _ = three_experts(np.random.default_rng(seed), rows)
    return (x - x.mean()) / x.std(), (y - y.mean()) / y.std(), y.std() / x.std(), y.std()


@pytest.fixture(scope="module")
def prior_draws():
    return jax.device_get(jax.jit(Predictive(FAMILY.model, num_samples=2000))(jax.random.key(0), X))


def test_the_log_density_is_numpyros_and_scipys(prior_draws):
    values = {name: draws[:20] for name, draws in prior_draws.items()}
    ys = values.pop("y")

    def both(values, y):
        slopes = jax.grad(FAMILY.log_density, allow_int=True)(values, X, y)["expert_gate"]
        return (
            FAMILY.log_density(values, X, y),
            log_density(FAMILY.model, (X, y), {}, values)[0],
            slopes,
        )

    ours, numpyros, slopes = jax.jit(jax.vmap(both))(values, ys)
    np.testing.assert_allclose(ours, numpyros, 1e-5)
    assert np.isfinite(slopes).all()
    assert set(values["expert"].sum(1)) == {1, 2, 3, 4}

    x = np.c_[np.ones(20), X]
    for i, on in enumerate(values["expert"]):
        lines, gate = values["expert_coefficients"][i], values["expert_gate"][i]
        sds = values["expert_precision"][i, :, None] ** -0.5
        terms = special.log_softmax(gate[on] @ x.T, 0)
        terms = terms + stats.norm.logpdf(ys[i], lines[on] @ x.T, sds[on])
        expected = special.logsumexp(terms, 0).sum() - np.log(4 * special.comb(4, on.sum()))
        expected += stats.gamma.logpdf(sds**-2, 3, scale=1 / (3 * 0.4**2)).sum()
        expected += stats.norm.logpdf(lines, 0, sds * [1 / 0.4, 2, 2]).sum()
        assert ours[i] == pytest.approx(expected + stats.norm.logpdf(gate, 0, 5).sum(), rel=1e-4)


def test_simulated_rows_follow_their_own_experts(prior_draws):
    x, on = np.r_[1, X[0]], prior_draws["expert"]
    shares = special.softmax(np.where(on, prior_draws["expert_gate"] @ x, -np.inf), 1)
    scores = prior_draws["y"][:, :1] - prior_draws["expert_coefficients"] @ x
    places = (shares * special.ndtr(scores * prior_draws["expert_precision"] ** 0.5)).sum(1)
    assert np.isfinite(prior_draws["y"]).all()
    assert stats.kstest(places, "uniform").pvalue > 0.001


def test_the_engine_maps_over_data_sets_and_finds_the_truth_and_the_fits_elbo():
    xs, ys, slope_units, units = map(np.array, zip(*map(standardised, range(7)), strict=True))
    # Four levels of y, which no three lines could fit.
    ys[5] = (np.arange(300) % 4 - 1.5) / 1.15 + np.random.default_rng(0).normal(0, 0.1, 300)
    ys[6, 0] = np.nan
    engine = FAMILY.engine

    def run(key, x, y):
        start, keys = engine.init(key, x, y), jax.random.split(key, 300)
        state, infos = jax.lax.scan(lambda state, key: engine.step(key, state), start, keys)
        return FAMILY.values(state), jax.tree.map(lambda a: a[-1], infos)

    mapped = jax.jit(jax.vmap(run)).lower(jax.random.split(jax.random.key(0), 7), xs, ys)
    assert "lapack" not in mapped.as_text()
    values, info = jax.device_get(mapped.compile()(jax.random.split(jax.random.key(0), 7), xs, ys))
    assert info.settled.tolist() == [True] * 6 + [False]
    assert info.experts[:6].tolist() == [3, 3, 3, 3, 3, 4]
    assert info.overflow[:6].tolist() == [False] * 5 + [True]
    for i, on in enumerate(values["expert"][:5]):
        assert values["expert_precision"][i, ~on] == pytest.approx(0.4**-2)
        sds = units[i] * values["expert_precision"][i, on] ** -0.5
        slopes = slope_units[i] * values["expert_coefficients"][i, on, 1]
        np.testing.assert_allclose(np.sort(slopes), np.sort(LINES[:, 1]), atol=0.6)
        np.testing.assert_allclose(np.sort(sds), SDS, atol=0.15)
        fit = jb.fit_density_regression(xs[i], ys[i], max_experts=4, **NUMBERS)
        assert info.elbo[i] == pytest.approx(fit.summary()["run"]["elbo"], abs=0.5)


def block(*arguments, **options):
    return handlers.seed(jb.mixture_of_experts, 0)("m", *arguments, **options)


@pytest.mark.slow
def test_the_block_takes_tables_and_a_scale_for_each_column(unoptimised):
    with handlers.trace() as sites:
        law = block(pd.DataFrame(X), capacity=4, slope_scale=[1e-6, 1], gate_scale=[1, 1, 1e-6])
    assert np.abs(sites["m_coefficients"]["value"][:, 1]).max() < 1e-4
    assert np.abs(sites["m_gate"]["value"][:, 2]).max() < 1e-4
    grid = np.linspace(-12, 12, 4001)[:, None]
    density = np.exp(jax.jit(law.log_prob)(grid))
    mean, variance, below = jax.jit(lambda law: (law.mean, law.variance, law.cdf(0.0)))(law)
    np.testing.assert_allclose(np.trapezoid(density * grid, grid, axis=0), mean, atol=1e-3)
    np.testing.assert_allclose(
        np.trapezoid(density * (grid - mean) ** 2, grid, axis=0), variance, 1e-2
    )
    np.testing.assert_allclose(np.trapezoid(density[:2001], grid[:2001], axis=0), below, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: block(["a", "b"]), "X must be an array of numbers"),
        (lambda: block(np.ones((2, 2, 2))), "X must be one column, or a matrix"),
        (lambda: block(X, capacity=0), "capacity must be"),
        (lambda: block(X, noise_scale=0), "noise_scale must be a positive number;"),
        (lambda: block(X, slope_scale=[1, 1, 1]), "slope_scale must be a positive number, or 2"),
        (lambda: block(X, gate_scale=None), "gate_scale must be"),
        (lambda: block(X, count=dist.Poisson(2.0)), "must not allow 0 experts"),
        (lambda: block(X, count=3), "must be the distribution of one whole number"),
        (lambda: FAMILY.with_options(capacity=1), "capacity must be"),
        (lambda: FAMILY.with_options(slope_scale=None), "slope_scale must be"),
        (lambda: FAMILY.log_density({}, X, X[:, 0]), "one draw of 'expert'"),
        (lambda: FAMILY.engine.init(jax.random.key(0), X, X), "one value for each of X's 20 rows"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()


def mean_and_cdf(fit, at, points):
    """For each draw of `jb.sample`, as (chain, draw, quantity)."""
    x, draws = np.c_[np.ones(len(at)), at].T, fit.samples
    shares = special.softmax(
        np.where(draws["expert"][..., None], draws["expert_gate"] @ x, -np.inf), -2
    )
    means, roots = draws["expert_coefficients"] @ x, draws["expert_precision"][..., None] ** 0.5
    below = special.ndtr((points - means) * roots)
    return np.concatenate([np.nansum(shares * a, -2) for a in (means, below)], -1)


@pytest.mark.slow
def test_sampling_the_model_agrees_with_the_fit():
    """The fit is variational, so it is held to a share of the posterior's sd."""
    x, y, *_ = standardised(0)
    sampled, fit = jb.sample(FAMILY.model, x, y), jb.fit_density_regression(x, y, **NUMBERS)
    assert sampled.converged
    assert (sampled.catalogue("expert")["probability"] > 0.9).sum() == fit.n_experts == 3
    at = np.linspace(-1.5, 1.5, 13)
    points = fit.quantile(at, 0.3)
    draws = mean_and_cdf(sampled, at, points)
    gaps = np.r_[fit.predict(at), np.full(13, 0.3)] - draws.mean((0, 1))
    assert np.abs(gaps / draws.std((0, 1))).max() < 0.5


@pytest.mark.slow
def test_the_block_can_be_the_prior_of_a_latent_site():
    """Two levels, which errors of known size have blurred."""
    rng = np.random.default_rng(0)
    x = np.linspace(-1.7, 1.7, 60)
    truth = np.sign(x) + rng.normal(0, 0.1, 60)
    y = truth + rng.normal(0, 0.4, 60)

    def model(x, y):
        law = jb.mixture_of_experts("m", x, capacity=3, noise_scale=0.2, slope_scale=1.0)
        numpyro.sample("y", dist.Normal(numpyro.sample("truth", law), 0.4), obs=jnp.asarray(y))

    found = jb.sample(model, x, y, warmup=500, draws=1000, thin=1).samples["truth"]
    assert np.mean((found.mean((0, 1)) - truth) ** 2) < np.mean((y - truth) ** 2) / 2
