"""Users' functions get full precision in matrix products. Only a jaxpr shows it on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from numpyro.infer.autoguide import AutoMultivariateNormal

import jaxbayes as jb
from jaxbayes import infer

X, Y = np.ones((5, 2), np.float32), np.ones(5, np.float32)


def precisions(jaxpr):
    """Of every matrix product, however deep in loops and calls."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


def regression(y):
    slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(2)).to_event(1))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", jnp.dot(X, slopes))), obs=y)


def rjmcmc(key, y):
    kernel = jb.RJMCMC(regression, others="walk")
    state = kernel.sample(kernel.init(key, 0, None, (y,), {}), (y,), {})
    return kernel.postprocess_fn((y,), {})(state.z)


@jax.jit
def score(x):
    return x @ x


def propose(key, move, state):
    return infer.Proposal(state.features, None, score(state.features.items))


def stepped(engine, start):
    return lambda key, y: engine.step(key, engine.init(*start(y)))


PLAIN = infer.Engine(lambda x: x * score(x), lambda key, x: (x * score(x), None))
CALLS = {
    "RJMCMC": rjmcmc,
    "smc": lambda key, y: jb.smc(regression, y).samples,
    "svi": lambda key, y: jb.svi(regression, AutoMultivariateNormal(regression), y).elbos,
    "reversible jump": stepped(
        infer.reversible_jump(propose, lambda count: 0.0), lambda y: [infer.Padded(y, 0), None]
    ),
    "tempering": stepped(
        infer.parallel_tempering(lambda _, x, b: (x, score(x)), score, [1, 0.5]), lambda y: [y]
    ),
    "annealing": stepped(
        infer.simulated_annealing(lambda _, x, t: (x, score(x)), lambda step: 1.0), lambda y: [y]
    ),
    "restarts": stepped(infer.batched_restarts(PLAIN, score), lambda y: [y[None]]),
    "tempered SMC": stepped(infer.tempered_smc(score, lambda _, x, b: x), lambda y: [y[None]]),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_matrix_product_has_full_precision_and_the_setting_does_not_leak(name):
    found = set(precisions(jax.make_jaxpr(CALLS[name])(jax.random.key(0), Y).jaxpr))
    assert found == {(lax.Precision.HIGHEST, lax.Precision.HIGHEST)}
    assert set(precisions(jax.make_jaxpr(score)(Y).jaxpr)) == {None}


def test_so_has_a_fit_between_calls_of_the_runner(monkeypatch):
    def start(chunks):
        raise KeyboardInterrupt(*precisions(jax.make_jaxpr(score)(Y).jaxpr))

    monkeypatch.setattr("jaxbayes.runtime._plans.start", start)
    with pytest.raises(KeyboardInterrupt, match="HIGHEST"):
        jb.fit_curve(np.arange(50), np.sin(np.arange(50)))
