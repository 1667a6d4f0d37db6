"""What must hold for every method of every family, and for every engine."""

import re
from functools import cache, partial

import chex
import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads as w
from helpers import first_lanes, lowered, only_quick, watching
from numpyro.infer.autoguide import AutoNormal

import jaxbayes as jb
from jaxbayes import infer
from jaxbayes.runtime._tasks import shapes_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


def from_replicates(subjects=240, **options):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(subjects, 1)) + rng.normal(0, 0.4, (subjects, 3))
    return jb.deconvolve(y, **options).pdf([-1, 0, 1])


# One of each kind of run. Each has its own sampler, or its own code between calls of the runner.
METHODS = {
    "curve": w.curve,
    "curve variational": partial(w.curve, method="variational", warmup=2000),
    "curves": w.curves,
    "selection": w.selection,
    "selection mcmc": partial(w.selection, method="mcmc"),
    "selection svi-smc": partial(w.selection, method="svi-smc"),
    "deconvolution unknown": partial(from_replicates, error="unknown"),
    # With more subjects it would settle in one batch, which leaves nothing to interrupt.
    "deconvolution collapsed": partial(from_replicates, 60, method="collapsed", anneal=True),
    "deconvolution stochastic": w.stochastic,
    "deconvolution gibbs": partial(from_replicates, method="gibbs", sweeps=100),
    "density": w.density,
}
# These run as one of the above does, with another step. Their first program is lowered, not run.
VARIANTS = {
    "selection svi-gibbs": partial(w.selection, method="svi-gibbs"),
    "selection mean-field": partial(w.selection, method="mean-field"),
    "deconvolution": w.deconvolution,
    "deconvolution mean-field": partial(from_replicates, method="mean-field", error="unknown"),
    "deconvolution spline": partial(
        from_replicates, method="gibbs", error="laplace", error_variance="spline"
    ),
    "density bouchard": partial(w.density, bound="bouchard"),
}


def rjmcmc(key, y):
    kernel = jb.RJMCMC(conjugate.random_rate, others="nuts", inverse_temperatures=[1, 0.5])
    return kernel.sample(kernel.init(key, 10, None, (y,), {}), (y,), {}).z


def propose(key, move, state):
    return infer.Proposal(state.features.put(move.slot, jax.random.normal(key)), None, 0.0)


JUMPING = infer.reversible_jump(propose, lambda count: -jnp.log(count + 1.0))
ANNEALING = infer.simulated_annealing(lambda key, x, _: (x / 2, x), lambda step: 0.9**step)
# Each public engine, with the arguments of its `init`.
ENGINES = {
    "reversible jump": (JUMPING, infer.Padded(np.zeros(4, np.float32), 0), None),
    "tempering": (
        infer.parallel_tempering(lambda _, x, b: (x * b, b), jnp.sin, [1, 0.5]),
        np.float32(1),
    ),
    "annealing": (ANNEALING, np.float32(1)),
    "annealed restarts": (
        infer.batched_restarts(ANNEALING, lambda state: state.position),
        np.ones(3, np.float32),
    ),
    "tempered SMC": (infer.tempered_smc(jnp.sin, lambda _, x, b: x), np.ones(8)),
}


def stepped(engine, *start):
    return lambda key, y: engine.step(key, engine.init(*start))


FUNCTIONS = {
    **{name: stepped(*engine) for name, engine in ENGINES.items()},
    "RJMCMC": rjmcmc,
    "smc": lambda key, y: jb.smc(conjugate.random_rate, y).log_evidence,
    "svi": lambda key, y: jb.svi(w.normal_mean, AutoNormal(w.normal_mean), y).elbos,
}


@cache
def unbroken(name):
    with watching() as batches:
        return METHODS[name](), batches


def cuda_programs(name):
    """The text of each, and whether it shares out rows."""
    if name in FUNCTIONS:
        export = jax.export.export(jax.jit(FUNCTIONS[name]), platforms=["cuda"])
        yield export(jax.random.key(0), 1.0).mlir_module(), False
        return
    batches = unbroken(name)[1] if name in METHODS else [first_lanes(VARIANTS[name])]
    lanes = {(lane.sampler, shapes_of(lane.state)): lane for lane, *_ in batches}
    for sampler, problem, _, _, state in lanes.values():
        for by_rows in {False, hasattr(problem.host, "blocks")}:
            yield lowered(sampler, problem.host, state, by_rows), by_rows


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_keeps_the_form_of_its_state_and_traces_once(name):
    engine, *start = ENGINES[name]
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda key, state: engine.step(key, state), n=1))
    state = first = jax.jit(engine.init)(*start)
    for seed in range(3):
        state, _ = step(jax.random.key(seed), state)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, first)


@pytest.mark.parametrize(
    "name",
    only_quick(
        [*METHODS, *VARIANTS, *FUNCTIONS], "deconvolution spline", "density bouchard", *ENGINES
    ),
)
def test_it_lowers_for_cuda_in_float32_with_no_callback_and_no_needless_collective(name):
    programs = list(cuda_programs(name))
    assert programs
    for text, by_rows in programs:
        assert not re.findall(r"@\w*(?:callback|lapack)|[x<]f64", text)
        collectives = set(re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", text))
        assert collectives == ({"all_reduce"} if by_rows else set())


@pytest.mark.parametrize("name", METHODS)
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
