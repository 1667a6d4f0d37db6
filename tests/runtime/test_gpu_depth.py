"""Each default fit, as a GPU would run it, is shallow, and has no hazard but those listed here.

This reads jaxprs, and needs no CUDA. `scripts/run.py gpu-cost` gives the whole estimate.
"""

from contextlib import suppress
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
import workloads as w
from benchmarks.problems import pulses
from gpu_cost.guard import depth, hazards
from gpu_cost.outline import outline
from gpu_cost.pretend import as_on_an_a100
from numpyro.infer.autoguide import AutoNormal

import jaxbayes as jb
from jaxbayes.runtime import _plans
from jaxbayes.runtime._advance import Output
from jaxbayes.runtime._trees import shapes_of, stack
from jaxbayes.runtime.placement._layout import never_on_accelerator, start
from jaxbayes.runtime.placement._slices import step_count

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


# About one and a half times what each has. `RJMCMC` is for its start and one step, and `smc` for
# one turn of each of its loops.
MOST_DEPTH = {
    "curve": 320_000,
    "selection": 11_000,
    "deconvolution": 10_000,
    "density": 4_000,
    "RJMCMC": 900,
    "smc": 600,
    "svi": 12_000,
    "anneal": 8_500,
    "structured_vi": 11_000,
}
_MOVES = {
    ("while", "ppl/target/_start.py"): "It draws starts until one is possible, once for a chain.",
    ("while", "ppl/moves/_walk.py"): "It visits only the active slots.",
    ("while", "infer/_hmc.py"): "The number of leapfrog steps is traced.",
}
_SURVEY = {
    ("while", "ppl/target/_start.py"): "It draws starts until some are possible, once for a fit.",
    ("while", "ppl/target/_separable.py"): "It checks a block's totals, once for a fit.",
}
# The loops of unknown length and the conds that each may have, by file, and why.
EXCEPTIONS = {
    "selection": {("while", "infer/_gamma.py"): "Rejection sampling, of one or two turns."},
    "density": {
        ("while", "models/density_regression/variational/_sums.py"): (
            "The number of blocks is traced, so that sizes share a program. A turn sums many."
        )
    },
    "RJMCMC": _MOVES | {("cond", "ppl/_adaptation.py"): "It adapts only during the warm-up."},
    "smc": _MOVES
    | {
        ("while", "ppl/moves/_nuts.py"): "A trajectory ends when it turns back.",
        ("while", "ppl/particles/_mutation.py"): "Particles move until they forget their parents.",
        ("while", "ppl/particles/_annealer.py"): "The temperatures are chosen as it goes.",
    },
    "svi": {("while", "ppl/_svi.py"): "NumPyro's search for a start, once for a restart."},
    "anneal": _SURVEY,
    "structured_vi": _SURVEY,
}


class Enough(Exception):
    """Ends a fit that is not being run."""


def traced_step(chunk):
    """The outline of a step and its draw, for two chains at once, and the shapes of its counts."""
    sampler = chunk.sampler

    def step(problem, key, state):
        state, counts = sampler.step(problem, key, state)
        return state, sampler.observe(problem, state), counts

    arguments = chunk.problem.host, jax.random.split(jax.random.key(0)), stack([chunk.state] * 2)
    # As the runner does. test_every_method.py checks that it does.
    with jax.default_matmul_precision("highest"):
        jaxpr, shapes = jax.make_jaxpr(jax.vmap(step, (None, 0, 0)), return_shape=True)(*arguments)
    return outline(jaxpr), shapes[-1]


def steps_on_a_gpu(fit, run):
    """The outline and the number of steps of each batch that the GPU would be given.

    The CPU runs them, so that the plan goes on. If the fit is too long to `run`, the chains stand
    still, and it ends with the first draws that are kept.
    """
    steps, traced = [], {}

    def started(chunks):
        first = chunks[0]
        assert not never_on_accelerator(first)
        if (kind := (first.sampler, first.problem.shapes, shapes_of(first.state))) not in traced:
            traced[kind] = traced_step(first)
        block, counts = traced[kind]
        steps.append((block, step_count(first.steps)))
        if run:
            with jax.default_device(jax.devices("cpu")[0]):
                return start(chunks)
        if first.keep:
            raise Enough
        nothing = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), counts)
        return lambda: [Output(chunk.state, None, nothing) for chunk in chunks]

    with as_on_an_a100(), mock.patch.object(_plans, "start", started), suppress(Enough):
        fit()
    return steps


def check(name, steps):
    assert 0 < sum(depth(block) * count for block, count in steps) <= MOST_DEPTH[name]
    found = {hazard for block in {id(b): b for b, _ in steps}.values() for hazard in hazards(block)}
    allowed = {(kind, f"jaxbayes/{file}") for kind, file in EXCEPTIONS.get(name, {})}
    assert not {(kind, line) for kind, line in found if (kind, line.split(":")[0]) not in allowed}


@pytest.mark.parametrize("name", ["selection", "deconvolution", "density"])
def test_a_family(name):
    check(name, steps_on_a_gpu(getattr(w, name), run=True))


def test_a_curve_up_to_its_first_draws():
    check("curve", steps_on_a_gpu(partial(jb.fit_curve, *w.step_series(128, 0)), run=False))


def rjmcmc_step(x, y):
    kernel = jb.RJMCMC(pulses.model)
    return kernel.sample(kernel.init(jax.random.key(0), 10, None, (x, y), {}), (x, y), {}).z


USERS = {
    "RJMCMC": rjmcmc_step,
    "smc": lambda x, y: jb.smc(pulses.model, x, y).log_evidence,
    "svi": lambda x, y: jb.svi(w.normal_mean, AutoNormal(w.normal_mean), y).elbos,
    "anneal": lambda x, y: jb.anneal(pulses.model, x, y).elbos,
    "structured_vi": lambda x, y: jb.structured_vi(pulses.model, x, y).elbos,
}


@pytest.mark.parametrize("name", USERS)
def test_a_users_model(name):
    with as_on_an_a100():
        check(name, [(outline(jax.make_jaxpr(USERS[name])(*pulses.simulate(0))), 1)])
