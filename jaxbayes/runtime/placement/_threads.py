"""The layout for one CPU device: a thread for each chain, which beats a `vmap` there."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import lru_cache, partial

import jax
from jaxtyping import PyTree

from jaxbayes._compat import calls_batched_lapack
from jaxbayes.io._threads import usable_cores
from jaxbayes.runtime._advance import Output, advance
from jaxbayes.runtime._resident import outline, read
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime.placement import _slices
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._compile import KEPT_PROGRAMS, abstract, compile_for_cpu
from jaxbayes.runtime.placement._devices import local_devices
from jaxbayes.runtime.placement._slices import Taken, fetch, step_count
from jaxbayes.runtime.placement._workers import Pool, result_of

_pools: dict[int, Pool] = {}


def start_in_threads(chunks: Sequence[Chunk]) -> Pending:
    """Chunks that share a program, on as many threads as there are cores."""
    # JAX's settings belong to a thread, so they are read here, not in the workers.
    problems = [chunk.problem.on_one for chunk in chunks]
    device = jax.sharding.make_single_device_sharding(local_devices()[0])
    arguments = abstract((problems[0], chunks[0].steps, outline(chunks[0].state)), device)
    program, thread_safe = _program(chunks[0].sampler, *arguments)
    pool = _pool(usable_cores() if thread_safe else 1)

    def run_slice(
        future: Future[Output], problem: PyTree, chunk: Chunk, taken: Taken
    ) -> Output | None:
        """The rest goes to the back of the queue, so that chains that share a core keep level."""
        if (tracker := chunk.tracker).cancelled:
            return None
        steps, began = taken.next_slice(chunk.steps, tracker.pace.most), _slices.clock()
        # The call takes NumPy arrays many times faster than `device_put` does.
        output = fetch(program(problem, steps, read(taken.output.state)), steps)
        taken = taken.then(chunk.steps, steps, output)
        tracker.report(taken, steps, _slices.clock() - began)
        if taken.steps == step_count(chunk.steps):
            return taken.output
        pool.submit(future, partial(run_slice, future, problem, chunk, taken))
        return None

    futures = [Future[Output]() for _ in chunks]
    for future, problem, chunk in zip(futures, problems, chunks, strict=True):
        chunk.tracker.local = True
        pool.submit(future, partial(run_slice, future, problem, chunk, chunk.tracker.taken))
    return lambda: [result_of(future) for future in futures]


def _pool(threads: int) -> Pool:
    """The same one for all callers, even those that first ask at the same moment."""
    return _pools.setdefault(threads, Pool(threads))


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    sampler: Sampler, structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[jax.stages.Compiled, bool]:
    """The compiled `advance`, and whether several threads may run it at once."""
    arguments = jax.tree.unflatten(structure, shapes)
    program = compile_for_cpu(
        partial(advance, sampler),
        *arguments,
        batched=sampler.batched,
        runs_user_code=sampler.runs_user_code,
    )
    return program, not calls_batched_lapack(program)
