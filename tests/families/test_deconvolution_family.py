"""The deconvolution family's model, log-density and engine, and its prior as a block."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import jaxbayes as jb
from jaxbayes.families import deconvolution
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution.conjugate import _mixture
from jaxbayes.models.deconvolution.data import _standardise
from jaxbayes.ppl._normal_mixture import normal_mixture
from jaxbayes.runtime._diagnostics import convergence_table

KEY, GRID = jax.random.key(0), np.linspace(-2, 2, 9)
SITES = "true_log_weight", "true_log_sd", "true_score"
SMALL = deconvolution.with_options(max_components=3, concentration=0.3)
pytestmark = pytest.mark.filterwarnings("error")


def two_groups(rng, shape, share=0.3):
    """True values of about unit scale: a share of them about -1.3, and the rest about 0.6."""
    return rng.normal(np.where(rng.random(shape) < share, -1.3, 0.6), 0.35)


def ascend(family, key, error_sd, y):
    engine = family.engine
    start, keys = engine.init(key, error_sd, y), jax.random.split(key, 25)
    state, infos = jax.lax.scan(lambda state, key: engine.step(key, state), start, keys)
    return family.values(state), jax.tree.map(lambda a: a[-1], infos)


def sampled_densities(fit):
    draws = (np.asarray(fit.samples[f"true_{part}"], float) for part in ("weight", "mean", "sd"))
    return Mixtures(*draws).each_pdf(GRID)


@pytest.fixture(scope="module")
def simulated():
    draws = Predictive(deconvolution.model, num_samples=20_000)(KEY, np.array([0.0, 0.5]))
    return {name: np.asarray(each, float) for name, each in draws.items()}


def test_the_model_simulates_finite_data_from_the_fits_prior(simulated):
    assert simulated["y"].shape == (20_000, 2)
    assert all(np.isfinite(each).all() for each in simulated.values())
    weight, mean, sd = (simulated[f"true_{part}"][:, 0] for part in ("weight", "mean", "sd"))
    for values, points, exact in (
        (weight, np.array([1e-12, 1e-4, 0.1, 0.9]), stats.beta(0.1, 0.9)),
        (sd**2, np.array([0.02, 1, 1e4, 1e16]), stats.invgamma(0.1, scale=0.025)),
        (mean / sd, np.array([-4, 0, 2]), stats.norm(0, 10**0.5)),
    ):
        np.testing.assert_allclose(
            (values[:, None] < points).mean(0), exact.cdf(points), atol=0.014
        )
    # Each row has a component and an error of its own, so their ranks are independent and uniform.
    sds = np.hypot(simulated["true_sd"][:, None], np.array([[0], [0.5]]))
    z = (simulated["y"][..., None] - simulated["true_mean"][:, None]) / sds
    ranks = (simulated["true_weight"][:, None] * special.ndtr(z)).sum(-1)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(ranks.T)[0, 1]) < 0.028


@pytest.mark.parametrize("error_sd", [0.4, np.linspace(0, 1, 7)])
def test_the_log_density_is_numpyros_with_every_constant(simulated, error_sd):
    """The draws include sds past the largest that the likelihood sees."""
    family, y = deconvolution.with_options(concentration=0.7), np.linspace(-2, 3, 7)
    draws = {name: jnp.asarray(simulated[name][:300], float) for name in SITES}
    assert draws["true_log_sd"].max() > 30

    def both(values):
        expected = jax.value_and_grad(lambda v: log_density(family.model, (error_sd, y), {}, v)[0])
        return jax.value_and_grad(family.log_density)(values, error_sd, y), expected(values)

    (found, slopes), (expected, expected_slopes) = jax.jit(jax.vmap(both))(draws)
    np.testing.assert_allclose(found, expected, rtol=2e-6, equal_nan=False)
    for name in SITES:
        np.testing.assert_allclose(slopes[name], expected_slopes[name], 1e-3, 1e-3, False)


def test_the_block_integrates_the_error_out_in_the_callers_units():
    def build(**options):
        return handlers.seed(normal_mixture, KEY)("x", max_components=3, **options)

    values = {"x_log_sd": jnp.array([-1.0, 0, -0.5])}
    with handlers.substitute(data=values):
        unit, true = build(concentration=5), build(concentration=5, loc=10, scale=2)
    x, y, sd = np.linspace(-20, 40, 3001), np.array([8, 10.5, 12]), np.array([0.3, 1, 2])
    density = np.exp(true.log_prob(x))
    np.testing.assert_allclose(2 * density, np.exp(unit.log_prob((x - 10) / 2)), atol=1e-6)
    blurred = integrate.trapezoid(density * stats.norm.pdf(y[:, None], x, sd[:, None]), x)
    np.testing.assert_allclose(np.exp(true.with_error(sd).log_prob(y)), blurred, rtol=1e-4)
    with handlers.seed(rng_seed=KEY), numpyro.plate("groups", 4):
        each = normal_mixture("x", max_components=3, loc=jnp.arange(4.0))
    assert each.with_error(np.ones((5, 1))).log_prob(0.0).shape == (5, 4)


def test_the_engine_maps_over_data_sets_and_finds_each_truth():
    rng, shares = np.random.default_rng(0), np.array([0, 0.2, 0.5, 0.7, 0.5, 0.5])
    x, sd = two_groups(rng, (6, 400), shares[:, None]), rng.uniform(0.1, 0.4, (6, 400))
    x[4], x[5, 0] = 3 * rng.integers(-2, 3, 400), np.nan
    run = jax.jit(jax.vmap(lambda *each: ascend(SMALL, *each)))
    values, info = run(jax.random.split(KEY, 6), sd, y := rng.normal(x, sd))
    assert info.components[:4].tolist() == [1, 2, 2, 2]
    assert info.settled.tolist() == [True] * 5 + [False]
    assert info.overflow.tolist() == [False] * 4 + [True, False]
    assert np.isnan(values["true_score"][5]).all()
    found = SMALL.distribution({name: each[:4] for name, each in values.items()})
    exact = shares[:4] * stats.norm.cdf(GRID[:, None], -1.3, 0.35)
    exact += (1 - shares[:4]) * stats.norm.cdf(GRID[:, None], 0.6, 0.35)
    np.testing.assert_allclose(found.cdf(GRID[:, None]), exact, atol=0.08)
    assert np.isfinite(SMALL.log_density({k: v[0] for k, v in values.items()}, sd[0], y[0]))


@pytest.mark.slow
def test_the_engine_reaches_the_fits_elbo_and_finds_many_clusters(monkeypatch):
    # The fit would otherwise take one cluster's scale, and with it another prior.
    monkeypatch.setattr(_standardise, "groups_needing_own_scale", lambda *_: None)
    rng, run = np.random.default_rng(0), jax.jit(lambda *each: ascend(deconvolution, *each))
    for x, size in (two_groups(rng, 240), 2), (1.5 * rng.integers(6, size=240), 6):
        with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
            fit = jb.deconvolve(y := rng.normal(x, 0.1), error_sd=0.1)
        origin, scale = fit._result.origin, fit._result.scale
        _, info = run(KEY, 0.1 / scale, (y - origin) / scale)
        assert info.elbo == pytest.approx(fit.summary()["run"]["elbo"], abs=0.05)
        assert info.components == size


@pytest.mark.slow
def test_sampling_the_model_agrees_with_the_fits(monkeypatch):
    """The default tempers the evidence for each size, so only `gibbs` has the same posterior."""
    rng = np.random.default_rng(0)
    y = rng.normal(two_groups(rng, 200), sd := rng.uniform(0.2, 0.6, 200))
    monkeypatch.setattr(_mixture, "thesis_prior", lambda settings: Prior())
    gibbs = jb.deconvolve(y, error_sd=sd, method="gibbs", sweeps=40_000)._result
    y, sd = (y - gibbs.origin) / gibbs.scale, sd / gibbs.scale
    fit = jb.sample(deconvolution.model, sd, y)
    sampled, tuned = (
        convergence_table({str(x): trace for x, trace in zip(GRID, traces, strict=True)})
        for traces in (sampled_densities(fit), gibbs.density.each_pdf(GRID))
    )
    errors = np.sqrt(sum(each["sd"] ** 2 / each["ess"] for each in (sampled, tuned)))
    assert ((sampled["mean"] - tuned["mean"]).abs() < 4 * errors).all()
    np.testing.assert_allclose(sampled["sd"][1:-1], tuned["sd"][1:-1], rtol=0.15)
    default = jb.deconvolve(y, error_sd=sd).pdf(GRID)
    lower, upper = np.quantile(sampled_densities(fit), [0.05, 0.95], (1, 2))
    assert ((lower < default) & (default < upper)).all()


@pytest.mark.slow
def test_the_block_serves_another_likelihood():
    """The chains number the components differently, so only the true values must agree."""

    def model(counts):
        true = normal_mixture("true", max_components=3, loc=3.0)
        with numpyro.plate("rows", len(counts)):
            numpyro.sample("counts", dist.Poisson(jnp.exp(numpyro.sample("x", true))), obs=counts)

    rng = np.random.default_rng(0)
    x = 3 + two_groups(rng, 120)
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        fit = jb.sample(model, rng.poisson(np.exp(x)), warmup=500, draws=500, thin=1)
    assert fit.diagnostics().filter(like="x[", axis=0)["r_hat"].max() < 1.05
    weights, means, sds = (fit.samples[f"true_{part}"] for part in ("weight", "mean", "sd"))
    points = np.array([1.7, 2.65, 3.6])
    found = Mixtures(weights, means, sds).cdf(points)
    np.testing.assert_allclose(found, (x[:, None] < points).mean(0), atol=0.07)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deconvolution.with_options(concentration=0), "concentration must be"),
        (lambda: deconvolution.with_options(max_components=2.5), "max_components must be"),
        (lambda: deconvolution.model(0.5), "one number for each row"),
        (lambda: deconvolution.model(0.5, np.ones((4, 2))), "one column"),
        (lambda: deconvolution.model(np.ones(3), GRID), "each of y's 9 rows"),
        (lambda: deconvolution.model(1 - GRID, GRID), "0 or more; got -0.5 at position 7"),
        (lambda: deconvolution.engine.init(KEY, 1, [0, np.nan]), "missing or infinite at row 1"),
        (lambda: deconvolution.log_density({}, 1, GRID), "lacks the site 'true_log_weight'"),
        (lambda: deconvolution.log_density(dict.fromkeys(SITES, GRID), 1, GRID), "of the 10"),
        (lambda: normal_mixture("x", scale=0), "scale must be finite and above 0"),
        (lambda: normal_mixture("x", concentration="few"), "concentration must be a real"),
        (lambda: normal_mixture("x", loc=np.nan), "loc must be finite"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()
