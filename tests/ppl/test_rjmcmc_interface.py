"""`RJMCMC` among NumPyro's and ArviZ's tools, and its errors."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import arviz
import chex
import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conjugate import distance, run
from helpers import only_quick
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, Predictive, log_likelihood

import jaxbayes as jb


@pytest.fixture(scope="module", params=only_quick(["sequential", "vectorized"], "sequential"))
def mcmc(request):
    return run(conjugate.random_rate, np.array(7.0), chains=2, method=request.param)


def test_chains_differ_and_work_with_the_usual_tools(mcmc, capsys):
    chains, samples = mcmc.get_samples(group_by_chain=True)["a"], mcmc.get_samples()
    chex.assert_shape(chains, (2, 3000, 8))
    assert chains.dtype == bool
    assert (chains[0] != chains[1]).any()
    assert distance(samples["a"].sum(1), conjugate.random_rate_joint(7.0)[0].sum(1)) < 0.03
    new = Predictive(conjugate.random_rate, samples)(jax.random.key(1))["y"]
    assert new.mean() == pytest.approx(7, abs=0.05)
    fits = log_likelihood(conjugate.random_rate, samples, 7.0)["y"]
    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert data.posterior["a"].dims == data.posterior["a_term"].dims == ("chain", "draw", "a_slots")
    np.testing.assert_allclose(np.ravel(data.log_likelihood["y"]), fits, atol=1e-4)
    np.testing.assert_allclose(mcmc.last_state.log_likelihood, fits[2999::3000], atol=1e-3)
    mcmc.print_summary()
    assert "rate" in capsys.readouterr().out


def test_the_summary_has_only_active_slots_and_warns_of_the_capacity(mcmc):
    with pytest.warns(jb.FitWarning, match="all 8 slots of 'a'"):
        summary = jb.summarise_features(pickle.loads(pickle.dumps(mcmc)))
    samples = jax.device_get(mcmc.get_samples())
    np.testing.assert_array_equal(summary.draws["a_term"], samples["a_term"][samples["a"]])
    assert summary.draws.groupby("draw")["a_term"].sum().mean() == pytest.approx(7, abs=0.05)
    assert summary.counts[8] == samples["a"].all(1).mean()
    assert summary.sites.loc["a_term", "upper"] == summary.draws["a_term"].quantile(0.95)
    with pytest.raises(jb.InputError, match="one of the blocks 'a'"):
        jb.summarise_features(mcmc, "b")


@pytest.mark.usefixtures("unoptimised")
def test_a_run_goes_on_from_its_last_state_without_tuning_again():
    mcmc = MCMC(jb.RJMCMC(conjugate.one_block), num_warmup=50, num_samples=40, jit_model_args=True)
    mcmc.warmup(jax.random.key(0), 4.0, init_params={"a": np.ones(8, bool)})
    warm = mcmc.post_warmup_state
    mcmc.run(warm.rng_key, 4.0)
    first, mcmc.post_warmup_state = mcmc.get_samples()["a_term"], mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, 4.0)
    longer = MCMC(
        jb.RJMCMC(conjugate.one_block), num_warmup=999, num_samples=80, jit_model_args=True
    )
    longer.post_warmup_state = warm
    longer.run(warm.rng_key, 4.0)
    both = np.vstack([first, mcmc.get_samples()["a_term"]])
    np.testing.assert_allclose(longer.get_samples()["a_term"], both, atol=1e-3)
    chex.assert_trees_all_equal(longer.last_state.rungs, warm.rungs)


def test_parallel_chains():
    program = """
import conjugate, jaxbayes as jb
mcmc = conjugate.run(conjugate.one_block, 4.0, chains=2, method="parallel")
print(conjugate.distance(mcmc.get_samples()["a"].sum(1), conjugate.one_block_joint(4.0)))
print(jb.summarise_features(mcmc).counts.argmax())
"""
    found = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        cwd=Path(conjugate.__file__).parent,
        capture_output=True,
        text=True,
    )
    assert found.returncode == 0, found.stderr
    gap, mode = map(float, found.stdout.split())
    assert gap < 0.03
    assert mode == conjugate.one_block_joint(4.0).argmax()


def test_nuts_in_float64_with_an_improper_prior_and_a_scan():
    def model(y):
        start = numpyro.sample("start", dist.ImproperUniform(dist.constraints.real, (), ()))
        step = lambda last, _: (numpyro.sample("level", dist.Normal(last, 1)),) * 2  # noqa: E731
        numpyro.sample("y", dist.Normal(scan(step, start, None, length=4)[1], 1), obs=y)

    y, differences = np.array([1.0, 3, 2, 9]), np.diff(np.eye(4), axis=0)
    with jax.enable_x64(True):
        levels = np.asarray(run(model, y, draws=2000).get_samples()["level"])
    covariance = np.linalg.inv(np.eye(4) + differences.T @ differences)
    assert levels.dtype == np.float64
    np.testing.assert_allclose(levels.mean(0), covariance @ y, atol=0.08)
    np.testing.assert_allclose(np.cov(levels.T), covariance, atol=0.08)


def test_a_mixture_may_mask_its_idle_components_with_infinite_logits():
    def model(y):
        with jb.features("on", dist.DiscreteUniform(1, 8), 8) as active:
            weights = numpyro.sample("weight", dist.Exponential(1))
            means = numpyro.sample("mean", dist.Normal(0, 10))
        choice = dist.Categorical(logits=jnp.where(active, jnp.log(weights), -jnp.inf))
        numpyro.sample("y", dist.MixtureSameFamily(choice, dist.Normal(means, 1)), obs=y)

    y = np.random.default_rng(0).normal(np.repeat([-6, 0, 7], 50))
    summary = jb.summarise_features(run(model, y, draws=500))
    assert (summary.counts.argmax(), summary.counts[:3].sum()) == (3, 0)


def forgetful(y, leak):
    with jb.features("a", dist.Poisson(30.0), 6) as active:
        terms = numpyro.sample("term", dist.Normal())
    numpyro.sample("y", dist.Normal(jnp.where(active, terms, leak * terms).sum()), obs=y)


@pytest.mark.quick
@pytest.mark.parametrize("engine", [run, jb.smc])
@pytest.mark.usefixtures("unoptimised")
def test_a_forgotten_mask_and_bad_data_are_caught_at_the_start(engine):
    for leak in 1, 0.01:
        with pytest.raises(jb.InputError, match="'y' depends on idle slots of 'a'"):
            engine(forgetful, 1.0, leak)
    with pytest.raises(jb.InputError, match="'y' was 0 or NaN"):
        engine(forgetful, jnp.nan, 0)
    with pytest.raises(jb.InputError, match="no latent sample site"):
        engine(lambda: None)


@pytest.mark.usefixtures("unoptimised")
def test_a_prior_that_the_capacity_cuts_warns_at_the_start():
    model = jb.as_model(lambda x, active: 0.0, dist.Beta(1, 1), count=dist.Poisson(3), capacity=2)
    with pytest.warns(jb.FitWarning, match="58% of the prior of 'active' lies past its 2 slots"):
        jb.RJMCMC(model).init(jax.random.key(0), 10, None, (), {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"birth": {"y": dist.Normal()}}, "'y', which no block holds"),
        ({"birth": {"a_term": dist.Poisson(1.0)}}, "must be continuous"),
        ({"birth": dist.Normal()}, "birth must map names"),
        ({"inverse_temperatures": [1, 2]}, "must fall from 1"),
        ({"others": "gibbs"}, "others must be one of"),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_bad_options_are_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        run(conjugate.one_block, 1.0, **options)
