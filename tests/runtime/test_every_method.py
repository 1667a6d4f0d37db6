"""What must hold for every method of every family, and for every engine."""

import re
from functools import cache, partial

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads as w
from helpers import lowered, watching
from numpyro.infer.autoguide import AutoNormal

import jaxbayes as jb
from jaxbayes import infer
from jaxbayes.runtime._tasks import shapes_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


def from_replicates(**options):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 1)) + rng.normal(0, 0.4, (60, 3))
    return jb.deconvolve(y, **options).pdf([-1, 0, 1])


METHODS = {
    "curve": w.curve,
    "curve variational": partial(w.curve, method="variational", warmup=2000),
    "curves": w.curves,
    "selection": w.selection,
    **{
        f"selection {method}": partial(w.selection, method=method)
        for method in ("mcmc", "svi-smc", "svi-gibbs", "mean-field")
    },
    "deconvolution": w.deconvolution,
    "deconvolution unknown": partial(from_replicates, error="unknown"),
    "deconvolution mean-field": partial(from_replicates, method="mean-field", error="unknown"),
    "deconvolution collapsed": partial(from_replicates, method="collapsed", anneal=True),
    "deconvolution stochastic": w.stochastic,
    "deconvolution gibbs": partial(
        from_replicates, method="gibbs", error="laplace", error_variance="spline", sweeps=100
    ),
    "density": w.density,
    "density bouchard": partial(w.density, bound="bouchard"),
}


def stepped(engine, *start):
    return lambda key, y: engine.step(key, engine.init(*start))


def rjmcmc(key, y):
    kernel = jb.RJMCMC(conjugate.random_rate, others="nuts", inverse_temperatures=[1, 0.5])
    return kernel.sample(kernel.init(key, 10, None, (y,), {}), (y,), {}).z


def propose(key, move, state):
    return infer.Proposal(state.features.put(move.slot, jax.random.normal(key)), None, 0.0)


JUMPING = infer.reversible_jump(propose, lambda count: -jnp.log(count + 1.0))
ANNEALING = infer.simulated_annealing(lambda key, x, _: (x / 2, x), lambda step: 0.9**step)
ENGINES = {
    "reversible jump": stepped(JUMPING, infer.Padded(np.zeros(4, np.float32), 0), None),
    "tempering": stepped(
        infer.parallel_tempering(lambda _, x, b: (x * b, b), jnp.sin, [1, 0.5]), 1.0
    ),
    "annealed restarts": stepped(
        infer.batched_restarts(ANNEALING, lambda state: state.position), np.ones(3, np.float32)
    ),
    "tempered SMC": stepped(infer.tempered_smc(jnp.sin, lambda _, x, b: x), np.ones(8)),
    "RJMCMC": rjmcmc,
    "smc": lambda key, y: jb.smc(conjugate.random_rate, y).log_evidence,
    "svi": lambda key, y: jb.svi(w.normal_mean, AutoNormal(w.normal_mean), y).elbos,
}
QUICK = {"curve", "deconvolution gibbs", "density", "RJMCMC"}


def named(names):
    return [pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK)) for name in names]


@cache
def unbroken(name):
    with watching() as batches:
        return METHODS[name](), batches


def cuda_programs(name):
    """The text of each, and whether it shares out rows."""
    if name in ENGINES:
        export = jax.export.export(jax.jit(ENGINES[name]), platforms=["cuda"])
        yield export(jax.random.key(0), 1.0).mlir_module(), False
        return
    lanes = {(lane.sampler, shapes_of(lane.state)): lane for lane, *_ in unbroken(name)[1]}
    for sampler, problem, _, _, state in lanes.values():
        for by_rows in {False, hasattr(problem.host, "blocks")}:
            yield lowered(sampler, problem.host, state, by_rows), by_rows


@pytest.mark.parametrize("name", named([*METHODS, *ENGINES]))
def test_it_lowers_for_cuda_in_float32_with_no_callback_and_no_needless_collective(name):
    programs = list(cuda_programs(name))
    assert programs
    for text, by_rows in programs:
        assert not re.findall(r"@\w*(?:callback|lapack)|[x<]f64", text)
        collectives = set(re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", text))
        assert collectives == ({"all_reduce"} if by_rows else set())


@pytest.mark.parametrize("name", named(METHODS))
def test_an_interrupted_run_resumes_bit_for_bit_and_repeats_no_work(name, tmp_path):
    expected, batches = unbroken(name)
    fit, half = partial(METHODS[name], checkpoint=tmp_path / "run"), len(batches) // 2
    assert half
    with watching(stop_after=half), pytest.raises(KeyboardInterrupt):
        fit()
    with watching() as rest:
        np.testing.assert_array_equal(fit(), expected)
    # Of many series, those that were under way at the stop take their last chunk again.
    assert 0 <= len(rest) - (len(batches) - half) <= (5 if name == "curves" else 0)
    with watching() as nothing:
        np.testing.assert_array_equal(fit(), expected)
    assert not nothing
