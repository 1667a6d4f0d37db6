"""The layout for one CPU device: a thread for each chain, which beats a `vmap` there."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes._compat import calls_batched_lapack
from jaxbayes.runtime._advance import Output, advance
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._compile import KEPT_PROGRAMS, abstract, compile_for_cpu
from jaxbayes.runtime.placement._devices import local_devices, usable_cores


def start_in_threads(chunks: Sequence[Chunk]) -> Pending:
    """Chunks that share a program, on as many threads as there are cores."""
    # JAX's settings belong to a thread, so they are read here, not in the workers.
    problems = [chunk.problem.on_one for chunk in chunks]
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.sharding.make_single_device_sharding(local_devices()[0])
    arguments = abstract((problems[0], chunks[0].steps, chunks[0].state), device)
    program, thread_safe = _program(chunks[0].sampler, *arguments)
    pool = _pool(usable_cores() if thread_safe else 1)

    def run(problem: PyTree, chunk: Chunk) -> Output:
        # The call takes NumPy arrays many times faster than `device_put` does.
        with jax.enable_x64(x64):
            return jax.tree.map(np.asarray, program(problem, chunk.steps, chunk.state))

    return partial(list, pool.map(run, problems, chunks))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxbayes")


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    sampler: Sampler, structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[jax.stages.Compiled, bool]:
    """The compiled `advance`, and whether several threads may run it at once."""
    arguments = jax.tree.unflatten(structure, shapes)
    program = compile_for_cpu(partial(advance, sampler), *arguments, batched=sampler.batched)
    return program, not calls_batched_lapack(program)
