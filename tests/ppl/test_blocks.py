"""The families' priors and fits as parts of NumPyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from benchmarks.problems.conditionals import three_experts
from conjugate import run
from numpyro.infer import Predictive

import jaxbayes as jb


@pytest.mark.parametrize("dictionary", ["kernels", "wavelets"])
def test_a_levy_curve_under_a_poisson_likelihood(dictionary):
    def model(times, y=None):
        curve = jb.levy_curve("f", times, (1.7e9, 1.7e9 + 100), dictionary=dictionary, capacity=16)
        rate = jnp.exp(numpyro.sample("level", dist.Normal(0, 3)) + curve)
        numpyro.sample("y", dist.Poisson(numpyro.deterministic("rate", rate)), obs=y)

    x = np.linspace(0, 100, 150)
    truth = 3 + np.sin(x / 16) + (x > 60)
    samples = run(
        model, 1.7e9 + x, np.random.default_rng(0).poisson(np.exp(truth)), draws=300
    ).get_samples()
    assert np.std(np.log(samples["rate"]).mean(0) - truth) < 0.1
    some = Predictive(model, samples)(jax.random.key(0), 1.7e9 + x[40:50])["rate"]
    np.testing.assert_allclose(some, samples["rate"][:, 40:50], 1e-3)


def test_a_deconvolved_density_as_a_prior():
    rng = np.random.default_rng(0)
    fit = jb.deconvolve(rng.normal(50 + 10 * (rng.random(600) < 0.3), 2), error_sd=1)
    law, grid = fit.to_numpyro(), np.linspace(40, 70, 301)
    np.testing.assert_allclose(np.exp(law.log_prob(grid)), fit.pdf(grid), atol=0.004)
    found = jb.smc(lambda: numpyro.sample("y", dist.Normal(numpyro.sample("x", law), 3), obs=56))
    expected = np.trapezoid(fit.pdf(grid) * np.exp(dist.Normal(56, 3).log_prob(grid)), grid)
    assert found.log_evidence == pytest.approx(np.log(expected), abs=0.1)


def test_a_conditional_density_at_known_and_at_latent_rows():
    x, y, _ = three_experts(np.random.default_rng(0), 150)
    fit = jb.fit_density_regression(100 + x, y)
    traced = jax.jit(lambda rows: fit.to_numpyro(rows).log_prob(y))(100 + x[:, 0])
    for found in fit.to_numpyro(100 + x).log_prob(y), traced:
        np.testing.assert_allclose(found, fit.log_prob(100 + x, y), atol=2e-3)
    with pytest.raises(jb.InputError, match="has 2 columns"):
        jax.jit(lambda rows: fit.to_numpyro(rows).mean)(np.ones((3, 2)))


def test_bad_arguments_are_refused():
    for call, message in (
        (lambda: jb.levy_curve("f", [0.0], (1, 0)), "span must be two rising numbers"),
        (lambda: jb.spike_and_slab("b", 3, slab=dist.Normal(np.zeros(2))), "one number, or 3"),
        (lambda: jb.as_model(jnp.sum, 0.0), "start must be a NumPyro distribution"),
        (lambda: jb.as_model(jnp.sum, dist.Normal(), capacity=3), "both count and capacity"),
        (lambda: jb.smc(jb.as_model(jnp.square, dist.Normal(np.zeros(2)))), "must give one number"),
    ):
        with pytest.raises(jb.InputError, match=message):
            call()
