import logging
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxbayes.runtime._ascents import Restarts, stack, starting_states
from jaxbayes.runtime._chunk import Stretch
from jaxbayes.runtime._layout import advance_batch

BRIEF = {"warmup": 200, "draws": 100, "thin": 1, "chains": 2}


def z_score(values, expected, batches=20):
    """How many standard errors, by batch means, a (chain, draw) trace is from its expectation."""
    means = np.asarray(values, float).reshape(len(values) * batches, -1).mean(1)
    return (means.mean() - expected) / (means.std(ddof=1) / np.sqrt(len(means)) + 1e-12)


@contextmanager
def compilations():
    """The list of what JAX compiles inside the block."""
    seen = []
    handler = logging.Handler()
    handler.emit = lambda r: r.getMessage().startswith("Compiling") and seen.append(r.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield seen
    finally:
        logging.getLogger("jax").removeHandler(handler)


def lowered(sampler, problem, state):
    """The text of a sampler's program for CUDA, with two chains."""
    states = jax.tree.map(lambda a: np.stack([a, a]), state)
    arguments = jax.tree.map(jnp.asarray, (problem, Stretch(0, 0, 2, 1), np.arange(2), states))
    function = jax.jit(partial(advance_batch, sampler))
    return jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()


def lowered_ascent(optimiser, problem, start):
    return lowered(Restarts(optimiser), problem, starting_states(stack([start, start])))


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
