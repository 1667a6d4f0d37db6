"""What `summarise_features`, `smc` and `svi` say of their own results, and the export to ArviZ."""

import pickle

import arviz
import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")


def with_a_level(y):
    level = numpyro.sample("level", dist.Normal(0, 1))
    total = conjugate.total("a", dist.Poisson(1.0), 1, 0.7)
    numpyro.sample("y", dist.Normal(level + total, 0.5), obs=y)


@pytest.fixture(scope="module")
def mcmc():
    kernel, options = jb.RJMCMC(with_a_level), {"chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=200, num_samples=600, num_chains=4, **options)
    mcmc.run(jax.random.key(0), 2.0, extra_fields=["potential_energy", "log_likelihood"])
    return mcmc


@pytest.mark.quick
def test_a_sound_run_has_arvizs_diagnostics_and_no_warning(mcmc):
    summary, data = jb.summarise_features(mcmc), jb.to_arviz(mcmc)
    assert summary.converged
    assert list(summary.diagnostics.index) == ["a_count", "log_likelihood", "level"]
    ours, theirs = summary.diagnostics.drop("log_likelihood"), arviz.summary(data, round_to="none")
    theirs = theirs.loc[ours.index]
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=1e-4)
    np.testing.assert_allclose(ours["r_hat"], theirs["r_hat"], atol=0.002)
    np.testing.assert_allclose(ours["ess"], theirs["ess_bulk"], rtol=0.1)
    assert mcmc.get_samples()["a"].dtype == bool
    assert data.posterior["a"].dims == ("chain", "draw", "a_slots")


def test_the_potential_energy_is_that_of_the_active_slots(mcmc):
    draw = {name: values[7] for name, values in mcmc.get_samples().items()}
    idle = stats.norm.logpdf(draw["a_term"][~draw["a"]], 1, 0.7).sum()
    expected = float(idle - log_density(with_a_level, (2.0,), {}, draw)[0])
    assert mcmc.get_extra_fields()["potential_energy"][7] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a + np.arange(4)[:, None], "R-hat of level"),
        (lambda a: 0 * a, "'level' never moved"),
        (lambda a: np.nan * a, "'level' are not finite"),
    ],
)
def test_doubtful_chains_warn(mcmc, spoil, message):
    spoilt = pickle.loads(pickle.dumps(mcmc))
    samples = spoilt.get_samples(group_by_chain=True)
    samples["level"] = spoil(samples["level"])
    with pytest.warns(jb.FitWarning, match=message):
        summary = jb.summarise_features(spoilt)
    assert not summary.converged
    assert message in repr(summary)


@pytest.mark.usefixtures("unoptimised")
def test_sites_that_no_step_can_move_warn_at_the_start():
    def model():
        conjugate.total("a", dist.Categorical(np.array([0.5, 0, 0.5])), 0, 1)
        pair = numpyro.sample("pair", dist.Bernoulli(np.full(2, 0.5)))
        numpyro.factor("one of them", jnp.where(pair.sum() == 1, 0, -jnp.inf))

    with pytest.warns(jb.FitWarning) as caught:
        jb.RJMCMC(model).init(jax.random.key(0), 0, None, (), {})
    first, second = (str(each.message) for each in caught)
    assert "count of 'a' has gaps" in first
    assert "No one number of 'pair'" in second


def test_smc_keeps_a_model_that_is_improbable_at_middling_temperatures():
    """The larger model must find eight means in a wide prior, and only then fits better."""
    y = np.full(8, 3.0)

    def model():
        large = numpyro.sample("large", dist.Bernoulli(0.5))
        means = numpyro.sample("means", dist.Normal(np.zeros(8), 50))
        numpyro.sample("y", dist.Normal(large * means), obs=y)

    found = jb.smc(model, particles=8000)
    logs = np.array([stats.norm.logpdf(y, 0, sd).sum() for sd in (1, 2501**0.5)])
    assert found.samples["large"].mean() == pytest.approx(special.softmax(logs)[1], abs=0.02)
    assert found.log_evidence == pytest.approx(special.logsumexp(logs, b=0.5), abs=0.4)


def test_smcs_standard_error_matches_its_errors_and_it_doubts_a_mode_that_few_find():
    def model(y, width):
        x = numpyro.sample("x", dist.Normal(np.zeros(3), 2))
        parts = [dist.Normal(x, width).log_prob(y).sum(), dist.Normal(x, 1).log_prob(-y).sum()]
        numpyro.factor("two modes", jnp.logaddexp(*parts))

    # The seed is one, so the runs differ by their data, which all have the same evidence.
    ys = 3 * stats.uniform_direction(3).rvs(60, random_state=0)
    fit = jax.jit(jax.vmap(lambda y, width: jb.smc(model, y, width, particles=500), (0, None)))

    def exact(width):
        return np.logaddexp(
            *(stats.norm.logpdf(ys[0], 0, np.hypot(2, a)).sum() for a in (width, 1))
        )

    easy, hard = fit(ys, 0.7), fit(ys, 0.15)
    ratio = np.mean((easy.log_evidence - exact(0.7)) ** 2) / np.mean(easy.log_evidence_error**2)
    assert 0.6 < ratio**0.5 < 1.6
    assert easy.converged.mean() >= 0.95
    assert hard.converged.mean() < 0.5


def test_the_result_of_smc_is_exported_and_nothing_else_is():
    found = jb.smc(with_a_level, 2.0, particles=403)
    counts = jb.to_arviz(found).posterior["a_count"]
    np.testing.assert_array_equal(counts, found.samples["a"].sum(1)[None])
    assert counts.shape == (1, 403)
    assert jb.summarise_features(found).diagnostics.loc["a_count", "ess"] > 40
    with pytest.raises(jb.InputError, match="has run with RJMCMC"):
        jb.to_arviz(MCMC(jb.RJMCMC(with_a_level), num_warmup=1, num_samples=1))


def switched():
    numpyro.sample("y", dist.Normal(2.0 * numpyro.sample("z", dist.Poisson(1.0))), obs=3.0)


@pytest.mark.filterwarnings("ignore:.*discrete latent")
@pytest.mark.parametrize(
    "guide",
    [
        AutoNormal(switched),
        lambda: numpyro.sample("z", dist.Poisson(jnp.exp(numpyro.param("log_rate", 0.0)))),
        lambda: numpyro.param("unused", 0.0),
    ],
)
def test_svi_refuses_a_discrete_site(guide):
    with pytest.raises(jb.InputError, match="cannot fit 'z'"):
        jb.svi(switched, guide)


def test_svi_doubts_a_parameter_or_a_model_without_a_gradient():
    def model(y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("y", jnp.where(np.isnan(y), 0, -((y - x) ** 2)))

    def mixture(y):
        weights = dist.Categorical(logits=numpyro.param("logits", jnp.zeros(2)))
        parts = dist.Normal(numpyro.param("means", jnp.zeros(2)))
        numpyro.sample("x", dist.MixtureSameFamily(weights, parts))

    def normal(y):
        numpyro.sample("x", dist.Normal(numpyro.param("mean", 0.0)))

    with pytest.warns(jb.FitWarning, match="draws to 'logits',"):
        assert not jb.svi(model, mixture, 1.0, restarts=2).converged
    with pytest.warns(jb.FitWarning, match="Most steps were skipped"):
        assert not jb.svi(model, normal, np.nan, restarts=2).converged
