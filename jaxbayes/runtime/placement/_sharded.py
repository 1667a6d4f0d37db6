"""The layouts for accelerators and for several devices: `shard_map` over `vmap`."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from jaxbayes._compat import calls_batched_lapack
from jaxbayes.infer._shards import ROWS
from jaxbayes.runtime._advance import Output, Steps, advance
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime._trees import padded_rows, stack, unstack
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._cluster import all_devices
from jaxbayes.runtime.placement._compile import KEPT_PROGRAMS, abstract, compile_for_cpu
from jaxbayes.runtime.placement._devices import CHAINS, is_cpu, local_devices, mesh_of, put


class Common(NamedTuple):
    """What all chunks share. `problem` is None if each has its own."""

    problem: PyTree
    draws: ArrayLike
    thin: ArrayLike


class Each(NamedTuple):
    """A row for each chunk. Those that only pad are not `real`."""

    problem: PyTree
    seed: ArrayLike
    chain: ArrayLike
    first: ArrayLike
    state: PyTree
    real: ArrayLike


def start_by_chains(chunks: Sequence[Chunk]) -> Pending | None:
    """Each local device takes some of the chunks. None if that is not safe for this program."""
    devices, problem = local_devices(), chunks[0].problem
    shared = all(chunk.problem is problem for chunk in chunks)
    each = -(-len(chunks) // len(devices))
    if not (shared or is_cpu(devices)):
        # Batches of series shrink as they finish, and every size would compile.
        each = 4 ** -(-(each - 1).bit_length() // 2)
    rows = put(_stacked(chunks, each * len(devices), shared), devices, CHAINS, split=True)
    return _start(chunks, mesh_of(devices, CHAINS), problem.on_each if shared else None, rows)


def start_by_rows(chunks: Sequence[Chunk]) -> Pending | None:
    """Every device of every process runs all the chunks, on its own rows of their one problem."""
    devices = all_devices()
    rows = put(_stacked(chunks, len(chunks), True), devices, ROWS, split=False)
    return _start(chunks, mesh_of(devices, ROWS), chunks[0].problem.by_rows, rows)


def over_chunks(
    function: Callable[..., Output], mesh: Mesh, specs: PyTree, wide: bool
) -> Callable[[Common, Each], Output]:
    """A device runs its chunks all at once if `wide`, and otherwise one after another."""

    def one(common: Common, each: Each) -> Output:
        problem = each.problem if common.problem is None else common.problem
        draws = common.draws if wide else common.draws * each.real
        steps = Steps(each.seed, each.chain, each.first, draws, common.thin)
        return function(problem, steps, each.state)

    def local(common: Common, rows: Each) -> Output:
        run = partial(one, common)
        return jax.vmap(run)(rows) if wide else lax.map(run, rows)

    results = PartitionSpec(CHAINS) if CHAINS in mesh.axis_names else PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)


def _stacked(chunks: Sequence[Chunk], size: int, shared: bool) -> Each:
    """The chunks as `size` rows, with their problems unless those are `shared`."""
    rows = [
        Each(None if shared else problem.host, steps.seed, steps.chain, steps.first, state, True)
        for _, problem, steps, state in chunks
    ]
    return padded_rows(stack(rows), size)._replace(real=np.arange(size) < len(chunks))


def _start(chunks: Sequence[Chunk], mesh: Mesh, problem: PyTree, rows: Each) -> Pending | None:
    """Call the program for this mesh. None if it is not safe."""
    steps = chunks[0].steps
    lengths = put((steps.draws, steps.thin), list(mesh.devices), mesh.axis_names[0], split=False)
    arguments = Common(problem, *lengths), rows
    if (program := _program(chunks[0].sampler, mesh, *abstract(arguments))) is None:
        return None
    started = program(*arguments)
    return lambda: unstack(jax.tree.map(lambda a: a[: len(chunks)], jax.device_get(started)))


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    sampler: Sampler, mesh: Mesh, structure: PyTree, shapes: tuple[Any, ...]
) -> jax.stages.Compiled | None:
    """The compiled `advance` over a mesh, or None if several CPU devices could hang on it."""
    arguments, cpu = jax.tree.unflatten(structure, shapes), is_cpu(list(mesh.devices))
    specs = jax.tree.map(lambda shape: shape.sharding.spec, arguments)
    function, around = partial(advance, sampler), partial(over_chunks, mesh=mesh, specs=specs)
    if not cpu:
        return jax.jit(around(function, wide=True)).lower(*arguments).compile()
    program = compile_for_cpu(
        function, *arguments, batched=sampler.batched, around=partial(around, wide=False)
    )
    return None if calls_batched_lapack(program) else program
