"""The layout for one CPU device: a thread for each chain, which beats a `vmap` there."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.runtime._chunk import Chunk, Sampler, advance, is_batched
from jaxbayes.runtime._compile import abstract, calls_batched_lapack, compile_for_cpu
from jaxbayes.runtime._devices import usable_cores
from jaxbayes.runtime._tasks import Lane, Pending


def start_in_threads(lanes: Sequence[Lane]) -> Pending:
    # JAX's settings belong to a thread, so all that reads them happens here, not in the workers.
    problems = [lane.problem.on_one for lane in lanes]
    own = jax.device_put([lane[2:] for lane in lanes])
    program, thread_safe = _program(lanes[0].sampler, *abstract((problems[0], *own[0])))
    pool = _pool(usable_cores() if thread_safe else 1)

    def run(problem: PyTree, rest: tuple) -> Chunk:
        return jax.tree.map(np.asarray, program(problem, *rest))

    return partial(list, pool.map(run, problems, own))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxbayes")


@lru_cache(maxsize=64)
def _program(
    sampler: Sampler, structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[jax.stages.Compiled, bool]:
    arguments = jax.tree.unflatten(structure, shapes)
    program = compile_for_cpu(partial(advance, sampler), *arguments, batched=is_batched(sampler))
    return program, not calls_batched_lapack(program)
