"""Lays chains out on the hardware: a thread each on a CPU, one `vmap` on an accelerator."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.runtime._chunk import Chunk, Sampler, Stretch, advance
from jaxbayes.runtime._compile import compile_for_cpu


def advance_chains(
    sampler: Sampler, problem: PyTree, stretch: Stretch, states: Sequence[PyTree]
) -> list[Chunk]:
    """Run one stretch of every chain. The results are NumPy arrays on the host."""
    stretch = Stretch(np.uint32(stretch.seed), *map(np.int32, stretch[1:]))  # type: ignore[arg-type]
    (device,) = jax.tree.leaves(problem)[0].devices()
    layout = advance_in_threads if device.platform == "cpu" else advance_in_batch
    return layout(sampler, problem, stretch, states)


def advance_in_threads(
    sampler: Sampler, problem: PyTree, stretch: Stretch, states: Sequence[PyTree]
) -> list[Chunk]:
    # JAX's settings belong to a thread, so all that reads them happens here, not in the workers.
    calls = jax.device_put([(problem, stretch, np.int32(i), s) for i, s in enumerate(states)])
    leaves, structure = jax.tree.flatten(calls[0])
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding) for a in leaves)
    program, thread_safe = _program(sampler, structure, shapes)
    with ThreadPoolExecutor(min(len(states), _usable_cores()) if thread_safe else 1) as pool:
        return list(pool.map(lambda call: jax.tree.map(np.asarray, program(*call)), calls))


def advance_in_batch(
    sampler: Sampler, problem: PyTree, stretch: Stretch, states: Sequence[PyTree]
) -> list[Chunk]:
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    chains = np.arange(len(states), dtype=np.int32)
    chunks = jax.device_get(advance_batch(sampler, problem, stretch, chains, stacked))
    return [jax.tree.map(lambda a, i=i: np.asarray(a[i]), chunks) for i in chains]


@partial(jax.jit, static_argnums=0)
def advance_batch(
    sampler: Sampler, problem: PyTree, stretch: Stretch, chains: jax.Array, states: PyTree
) -> Chunk:
    return jax.vmap(partial(advance, sampler, problem, stretch))(chains, states)


@lru_cache(maxsize=64)
def _program(
    sampler: Sampler, structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[jax.stages.Compiled, bool]:
    arguments, batched = jax.tree.unflatten(structure, shapes), getattr(sampler, "batched", False)
    program = compile_for_cpu(partial(advance, sampler), *arguments, batched=batched)
    # Two batched LAPACK calls can each wait on XLA's thread pool from inside it, and hang.
    return program, 'custom_call_target="lapack' not in (program.as_text() or "")


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
