import logging
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxbayes.infer._shards import ROWS
from jaxbayes.runtime import _layout, _schedule, _sharded
from jaxbayes.runtime._ascents import Batch, Restarts, starting_states
from jaxbayes.runtime._chunk import advance
from jaxbayes.runtime._devices import LANES, padded_rows
from jaxbayes.runtime._sharded import Common, Each, over_lanes
from jaxbayes.runtime._tasks import stack

BRIEF = {"warmup": 200, "draws": 100, "thin": 1, "chains": 2}


def only_quick(values, *chosen):
    """Parameters of a test, of which the chosen ones are in the quick tier."""
    assert all(value in values for value in chosen)
    return [pytest.param(v, marks=[pytest.mark.quick] * (v in chosen)) for v in values]


def z_score(values, expected, batches=20):
    """How many standard errors, by batch means, a (chain, draw) trace is from its expectation."""
    means = np.asarray(values, float).reshape(len(values) * batches, -1).mean(1)
    return (means.mean() - expected) / (means.std(ddof=1) / np.sqrt(len(means)) + 1e-12)


@contextmanager
def compilations():
    """What JAX compiles inside the block. Unlike a trace count, it sees eager operations too."""
    seen = []
    handler = logging.Handler()
    handler.emit = lambda r: r.getMessage().startswith("Compiling") and seen.append(r.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield seen
    finally:
        logging.getLogger("jax").removeHandler(handler)


def lowered(sampler, problem, state, by_rows=False):
    """The text of a sampler's program for four CUDA devices, with eight chains."""
    mesh, whole = (
        AbstractMesh((4,), (ROWS if by_rows else LANES,), (AxisType.Auto,)),
        PartitionSpec(),
    )
    specs = whole, PartitionSpec(LANES)
    if by_rows:
        problem = problem._replace(blocks=padded_rows(problem.blocks, 8))
        rest = jax.tree.map(lambda _: whole, problem)
        specs = Common(rest._replace(blocks=PartitionSpec(ROWS)), whole, whole), whole
    lanes = stack([Each(None, np.uint32(0), 0, chain, state, True) for chain in range(8)])
    program = jax.jit(over_lanes(partial(advance, sampler), mesh, specs, wide=True))
    arguments = jax.eval_shape(lambda *a: a, Common(problem, 2, 1), lanes)
    return jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()


def lowered_ascent(optimiser, problem, start):
    return lowered(Restarts(optimiser), problem, Batch(0, starting_states(stack([start, start]))))


@contextmanager
def watching(stop_after=None):
    """The lanes of each batch that is started. After `stop_after` of them comes a Ctrl-C."""
    batches, start = [], _schedule.start

    def watched(lanes):
        if len(batches) == stop_after:
            raise KeyboardInterrupt
        batches.append(lanes)
        return start(lanes)

    with mock.patch.object(_schedule, "start", watched):
        yield batches


def first_lanes(fit):
    """The first batch that a fit would start. Nothing is compiled or run."""
    with (
        mock.patch.object(_schedule, "start", side_effect=KeyboardInterrupt) as start,
        pytest.raises(KeyboardInterrupt),
    ):
        fit()
    return start.call_args.args[0]


@contextmanager
def as_on_a_gpu():
    """The layout of an accelerator, on whatever devices there are."""
    with ExitStack() as patches:
        for module in _layout, _schedule, _sharded:
            patches.enter_context(mock.patch.object(module, "is_cpu", return_value=False))
        patches.callback(_sharded._program.cache_clear)
        _sharded._program.cache_clear()
        yield


def objectives_of(optimiser, problem, start, steps):
    """The objective after each step of an ascent, and its last state."""

    @jax.jit
    def run(problem, start):
        engine = optimiser.engine(problem)

        def step(state, key):
            state, _ = engine.step(key, state._replace(settled=False))
            return state, state.objective

        return jax.lax.scan(step, engine.init(start), jax.random.split(jax.random.key(0), steps))

    state, objectives = jax.device_get(run(problem, start))
    return objectives, state


def is_within_error(estimates, expected):
    """Whether independent Monte Carlo estimates have this mean."""
    return abs(np.mean(estimates) - expected) < 4 * np.std(estimates) / len(estimates) ** 0.5
