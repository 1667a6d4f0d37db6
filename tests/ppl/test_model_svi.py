"""`svi`: restarts, annealing and exact answers."""

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.infer import autoguide, init_to_value
from scipy import stats

import jaxbayes as jb

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("error::jaxbayes.FitWarning"),
]


def two_modes(x):
    """The narrow mode at 2.5 has four fifths of the mass."""
    broad, narrow = dist.Normal(-1, 0.7).log_prob(x), dist.Normal(2.5, 0.3).log_prob(x)
    return jnp.logaddexp(np.log(0.2) + broad, np.log(0.8) + narrow)


MODES = jb.as_model(two_modes, dist.Normal(0, 3))


def own_guide():
    scale = numpyro.param("scale", 0.1, constraint=dist.constraints.positive)
    numpyro.sample("x", dist.Normal(numpyro.param("x_auto_loc", 0.0), scale))


@pytest.mark.parametrize(
    "guide", [pytest.param(autoguide.AutoNormal(MODES), marks=pytest.mark.quick), own_guide]
)
def test_restarts_find_the_mode_that_single_runs_miss(guide):
    found = jb.svi(MODES, guide, restarts=32)
    assert found.params["x_auto_loc"] == pytest.approx(2.5, abs=0.05)
    assert found.elbos.max() == pytest.approx(np.log(0.8), abs=0.02)
    assert np.mean(found.elbos < np.log(0.3)) > 0.5


def test_annealing_leaves_a_poor_mode():
    def model():
        x = numpyro.sample("x", dist.Normal(3, 1.5))
        numpyro.factor("wells", -((x**2 - 9) ** 2) / 2)

    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_value(values={"x": -3.0}))
    options = {"restarts": 1, "optimiser": optax.adam(0.03)}
    plain, annealed = (jb.svi(model, guide, anneal=flag, **options) for flag in (False, True))
    assert plain.params["x_auto_loc"] == pytest.approx(-3, abs=0.2)
    assert annealed.params["x_auto_loc"] == pytest.approx(3, abs=0.2)


def normal_mean(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 2)), 1), obs=y)


def listed(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(handlers.block(handlers.seed(model, 0), expose=["mean"])))
    return guide


@pytest.mark.parametrize("kind", [autoguide.AutoMultivariateNormal, listed])
def test_the_elbo_reaches_the_evidence_and_the_guide_is_left_fit_for_use(kind):
    y, guide = np.array([1.0, 2.0, 4.0]), kind(normal_mean)
    found = jb.svi(normal_mean, guide, y=y, restarts=4)
    evidence = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(y)
    np.testing.assert_allclose(found.elbos, evidence, atol=0.03)
    assert guide.median(found.params)["mean"] == pytest.approx(7 / 3.25, abs=0.05)


def test_it_maps_over_data_sets():
    guide = autoguide.AutoNormal(normal_mean)
    found = jax.vmap(lambda y: jb.svi(normal_mean, guide, y, restarts=2))(np.array([0.0, 5.0]))
    np.testing.assert_allclose(found.params["mean_auto_loc"], [0, 4], atol=0.1)


def test_doubts_and_errors():
    with pytest.warns(jb.FitWarning, match="still rising"):
        assert not jb.svi(normal_mean, autoguide.AutoNormal(normal_mean), 1e3, steps=200).converged
    with pytest.raises(jb.InputError, match="block of features 'a'"):
        jb.svi(conjugate.one_block, autoguide.AutoNormal(conjugate.one_block), 1.0)
    with pytest.raises(jb.InputError, match="must come from optax"):
        jb.svi(MODES, own_guide, optimiser=0.1)
