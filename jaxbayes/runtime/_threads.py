"""The layout for one CPU device: a thread for each chain, which beats a `vmap` there."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.runtime._chunk import Chunk, Sampler, advance, is_batched
from jaxbayes.runtime._compile import KEPT_PROGRAMS, abstract, calls_batched_lapack, compile_for_cpu
from jaxbayes.runtime._devices import local_devices, usable_cores
from jaxbayes.runtime._tasks import Lane, Pending


def start_in_threads(lanes: Sequence[Lane]) -> Pending:
    # JAX's settings belong to a thread, so they are read here, not in the workers.
    problems, x64 = [lane.problem.on_one for lane in lanes], jax.enable_x64.value
    device = jax.sharding.make_single_device_sharding(local_devices()[0])
    arguments = abstract((problems[0], *lanes[0][2:]), device)
    program, thread_safe = _program(lanes[0].sampler, *arguments)
    pool = _pool(usable_cores() if thread_safe else 1)

    def run(problem: PyTree, lane: Lane) -> Chunk:
        # The call takes NumPy arrays many times faster than `device_put` does.
        with jax.enable_x64(x64):
            return jax.tree.map(np.asarray, program(problem, *lane[2:]))

    return partial(list, pool.map(run, problems, lanes))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxbayes")


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    sampler: Sampler, structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[jax.stages.Compiled, bool]:
    arguments = jax.tree.unflatten(structure, shapes)
    program = compile_for_cpu(partial(advance, sampler), *arguments, batched=is_batched(sampler))
    return program, not calls_batched_lapack(program)
