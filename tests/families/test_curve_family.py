"""The curve family's model, log-density and engine: against each other, and against `fit_curve`."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.curves.accuracy import quiet_fit
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxbayes as jb
from jaxbayes.families import curve
from jaxbayes.models.curves._prior import make_prior
from jaxbayes.models.curves._traced_prior import extent_of, traced_prior
from jaxbayes.ppl.target._read import read_target
from jaxbayes.runtime._diagnostics import convergence_table

RNG = np.random.default_rng(0)
# Crowded at one end, tied, out of order and not on [0, 1], so that every part of the prior shows.
X = RNG.permutation(np.repeat(5 + 20 * np.linspace(0, 1, 20) ** 2, 2))
Y = stats.zscore(RNG.normal(1.5 * (X > 12) + np.sin(X / 2), 0.5))
PROBES = np.array([6.0, 12.0, 20.0])
SMALL = curve.with_options(expected_features=2, dictionary=["step", "gaussian"], capacity=6)
ONE_KERNEL = SMALL.with_options(dictionary="haar")


def latent(draws):
    return {name: value for name, value in draws.items() if name not in ("y", "curve")}


@pytest.mark.parametrize("x", [X, RNG.normal(size=40), np.arange(40.0) % 2])
def test_the_prior_of_a_traced_x_is_that_of_the_fit(x, unoptimised):
    shares = np.sort(x - x.min()) / np.ptp(x)
    expected = make_prior("default", shares, Y, "gaussian", known_noise=False)
    found = jax.jit(lambda x: traced_prior(extent_of(x).shares(x)))(x)
    for ours, its in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, its, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "family", [SMALL, *(pytest.param(f, marks=pytest.mark.slow) for f in (curve, ONE_KERNEL))]
)
def test_the_log_density_and_its_gradient_are_numpyros(family, unoptimised):
    """Idle slots and constants count in both."""

    def both(values):
        def with_gradient(density):
            real = {name: a for name, a in values.items() if a.dtype == float}
            return jax.value_and_grad(lambda real: density(values | real))(real)

        its = with_gradient(lambda values: log_density(family.model, (X, Y), {}, values)[0])
        return its, with_gradient(partial(family.log_density, x=X, y=Y))

    with jax.enable_x64():
        draws = jax.jit(Predictive(family.model, num_samples=12))(jax.random.key(0), X)
        values = latent(draws) | {"sigma": jnp.linspace(0.5, 3, 12)}
        its, ours = jax.device_get(jax.jit(jax.vmap(both))(values))
    assert len(set(np.sum(values["feature"], 1).tolist())) > 2
    chex.assert_trees_all_close(ours, its, rtol=1e-6, atol=1e-6)


def test_it_simulates_from_its_prior(unoptimised):
    family = SMALL.with_options(capacity=24)
    draws = jax.device_get(
        jax.jit(Predictive(family.model, num_samples=4000))(jax.random.key(0), X)
    )
    assert np.isfinite(draws["y"]).all()
    assert draws["feature"].sum(1).mean() == pytest.approx(2, abs=0.15)
    noise, distinct = stats.invgamma(0.01, scale=40 * 3e-5**2 / 2), np.unique(X)
    shares = {
        "sigma": lambda sigma: noise.cdf(sigma**2) / noise.cdf(100**2),
        "feature_scale": lambda scale: stats.invgamma.cdf(scale**2, 2, scale=8),
        "feature_centre": lambda c: ((c - 5) / 20 + np.interp(c, distinct, np.arange(20) / 19)) / 2,
        "feature_width": stats.loguniform(20 / 40 / 4, 20).cdf,
    }
    for name, share in shares.items():
        assert stats.kstest(draws[name].reshape(4000, -1)[:, 0], share).pvalue > 1e-3, name
    # The sites alone fix the curve, so it can be drawn at any x.
    some = jax.tree.map(lambda a: a[:5], latent(draws))
    again = jax.jit(Predictive(family.model, some))(jax.random.key(1), X[:1])["curve"]
    np.testing.assert_allclose(again, draws["curve"][:5, :1], atol=1e-4)


@pytest.mark.slow
def test_a_move_costs_one_feature(unoptimised):
    assert read_target(SMALL.model, (X, Y), {}).separable == ("feature",)


def test_levy_curve_takes_the_familys_prior_on_a_span_with_parts_replaced(unoptimised):
    def model():
        jb.levy_curve("f", X, (5, 45), prior="family", scale=0.5, narrowest=0.1, capacity=2)

    draws = jax.jit(Predictive(model, num_samples=2000))(jax.random.key(0))
    assert "f_scale" not in draws
    # The rows fill the first half of the span, which so has nearly all the ranks' half of the mass.
    assert np.mean(draws["f_centre"] < 0.5) == pytest.approx(0.725, abs=0.03)
    assert 0.1 <= draws["f_width"].min() < 0.11
    assert draws["f_height"].std() == pytest.approx(0.5, rel=0.05)


def run(family, steps, key, x, y):
    """The sites of each step, and its info."""

    def step(state, key):
        state, info = family.engine.step(key, state)
        return state, (family.values(state), info)

    return jax.lax.scan(step, family.engine.init(key, x, y), jax.random.split(key, steps))[1]


def curves_at(family, x, values):
    """Through the model, for sites with the axes (chain, draw)."""
    model = Predictive(family.model, values, batch_ndims=2, return_sites=["curve"])
    return jax.jit(model)(jax.random.key(0), x)["curve"]


def assert_agrees_with_the_fit(values, family, **options):
    """The means of what both report differ by under four Monte Carlo errors."""

    def table(count, sigma, scale, chances, curves):
        named = {"count": count, "sigma": sigma, "scale": scale, "first kernel": chances[..., 0]}
        named |= {f"curve {i}": curves[..., i] for i in range(len(PROBES))}
        return convergence_table({name: np.asarray(a, float) for name, a in named.items()})

    given = {"expected_features": family.expected_features, "dictionary": family.dictionary}
    fit = quiet_fit(X, Y, max_features=family.capacity, **given, **options)
    traces, names = fit._result.posterior.traces, ("sigma", "feature_scale")
    its = table(
        *(traces[name] for name in ("n_features", "sigma", "coefficient_sd")),
        traces["kernel_probabilities"],
        fit.curves(PROBES).reshape(4, -1, len(PROBES)),
    )
    ours = table(
        values["feature"].sum(-1),
        *(values[name] for name in names),
        values["feature_kernel_probabilities"],
        curves_at(family, PROBES, values),
    )
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess"] for each in (ours, its)))
    print(ours, its, (ours["mean"] - its["mean"]) / error, sep="\n")
    assert (error < 0.1 * its["sd"]).all()
    assert (np.abs(ours["mean"] - its["mean"]) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", [curve, SMALL.with_options(capacity=24)])
def test_sample_on_the_model_agrees_with_the_fit(family):
    fit = jb.sample(family.model, X, Y, draws=2000, thin=8)
    assert_agrees_with_the_fit(latent(fit.samples), family, draws=4000, thin=4)


@pytest.mark.slow
def test_the_engine_agrees_with_the_fit():
    keys = jax.random.split(jax.random.key(0), 6)
    values, _ = jax.jit(jax.vmap(lambda key: run(curve, 700, key, X, Y)))(keys)
    assert_agrees_with_the_fit(jax.tree.map(lambda a: a[:, 200:], values), curve)


def test_the_engine_mapped_over_data_sets_finds_each_ones_step():
    rng = np.random.default_rng(1)
    x = rng.uniform(-3, 3, (3, 40))
    truth = np.sign(x - np.array([[-1.5], [0], [1.5]]))

    def fit(key, x, y):
        values, info = run(SMALL.with_options(capacity=16), 150, key, x, y)
        kept = jax.tree.map(lambda a: a[None, 100:], values)
        mean = curves_at(SMALL.with_options(capacity=16), x, kept).mean((0, 1))
        return mean, kept["sigma"].mean(), info

    keys = jax.random.split(jax.random.key(0), 3)
    mean, sigma, info = jax.device_get(jax.jit(jax.vmap(fit))(keys, x, rng.normal(truth, 0.1)))
    assert np.abs(mean - truth).max() < 0.15
    np.testing.assert_allclose(sigma, 0.1, rtol=0.35)
    np.testing.assert_allclose(info.temperature[0, [0, 50, 100, 149]], [6, 6**0.5, 1, 1], 1e-5)
    assert not info.overflows[:, 100:].any()


@pytest.mark.slow
def test_a_full_engine_says_so_and_keeps_its_types():
    family = SMALL.with_options(capacity=1)
    engine, key = family.engine, jax.random.key(0)
    first = engine.init(key, X, Y, cooling=0)
    state, info = jax.jit(engine.step)(key, first)
    assert (info.overflows, info.temperature) == (1, 1)
    assert np.isfinite(jax.jit(family.log_density)(family.values(state), X, Y))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curve.with_options(capacity=0), "capacity must be"),
        (lambda: curve.with_options(expected_features=-1), "expected_features must be"),
        (lambda: curve.with_options(dictionary="wavelets"), "only wavelets"),
        (lambda: curve.model(np.ones((9, 2))), "x must be one column"),
        (lambda: curve.model(X, Y[1:]), "x has 40 values and y has 39"),
        (lambda: curve.engine.init(0, X[:4], Y[:4]), "at least 5"),
        (lambda: curve.engine.init(0, X, np.r_[Y[1:], np.nan]), "y is missing at row 39"),
        (lambda: curve.engine.init(0, 1.7e9 + X, Y), "varies too little for float32"),
        (lambda: curve.engine.init(0, X, Y, cooling=-1), "cooling must be"),
        (lambda: jb.levy_curve("f", X), "span must be two rising numbers"),
        (lambda: jb.levy_curve("f", X, (0, 1), prior="thesis"), "prior must be one of"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()
