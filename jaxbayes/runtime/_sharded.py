"""The layouts for accelerators and for several devices: `shard_map` over `vmap`."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from jaxbayes.infer._shards import ROWS
from jaxbayes.runtime._chunk import Chunk, Sampler, Stretch, advance, is_batched
from jaxbayes.runtime._cluster import all_devices
from jaxbayes.runtime._compile import KEPT_PROGRAMS, abstract, calls_batched_lapack, compile_for_cpu
from jaxbayes.runtime._devices import LANES, is_cpu, local_devices, mesh_of, padded_rows
from jaxbayes.runtime._tasks import Lane, Pending, put, stack


class Common(NamedTuple):
    """What all lanes share. `problem` is None if each has its own."""

    problem: PyTree
    draws: ArrayLike
    thin: ArrayLike


class Each(NamedTuple):
    """A row for each lane. Those that only pad are not `real`."""

    problem: PyTree
    seed: ArrayLike
    first_step: ArrayLike
    chain: ArrayLike
    state: PyTree
    real: ArrayLike


def start_by_lanes(lanes: Sequence[Lane]) -> Pending | None:
    """Each local device takes some of the lanes. None if that is not safe for this program."""
    devices, problem = local_devices(), lanes[0].problem
    shared = all(lane.problem is problem for lane in lanes)
    each = -(-len(lanes) // len(devices))
    if not (shared or is_cpu(devices)):
        # Batches of series shrink as they finish, and every size would compile.
        each = 4 ** -(-(each - 1).bit_length() // 2)
    rows = put(_stacked(lanes, each * len(devices), shared), devices, LANES, split=True)
    return _start(lanes, mesh_of(devices, LANES), problem.on_each if shared else None, rows)


def start_by_rows(lanes: Sequence[Lane]) -> Pending | None:
    """Every device of every process runs all the lanes, on its own rows of their one problem."""
    devices = all_devices()
    rows = put(_stacked(lanes, len(lanes), True), devices, ROWS, split=False)
    return _start(lanes, mesh_of(devices, ROWS), lanes[0].problem.by_rows, rows)


def over_lanes(
    step: Callable[..., Chunk], mesh: Mesh, specs: PyTree, wide: bool
) -> Callable[[Common, Each], Chunk]:
    """A device runs its lanes all at once if `wide`, and otherwise one after another."""

    def one(common: Common, lane: Each) -> Chunk:
        problem = lane.problem if common.problem is None else common.problem
        draws = common.draws if wide else common.draws * lane.real
        stretch = Stretch(lane.seed, lane.first_step, draws, common.thin)
        return step(problem, stretch, lane.chain, lane.state)

    def local(common: Common, lanes: Each) -> Chunk:
        run = partial(one, common)
        return jax.vmap(run)(lanes) if wide else lax.map(run, lanes)

    results = PartitionSpec(LANES) if LANES in mesh.axis_names else PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)


def _stacked(lanes: Sequence[Lane], size: int, shared: bool) -> Each:
    rows = [
        Each(None if shared else problem.host, *stretch[:2], chain, state, True)
        for _, problem, stretch, chain, state in lanes
    ]
    return padded_rows(stack(rows), size)._replace(real=np.arange(size) < len(lanes))


def _start(lanes: Sequence[Lane], mesh: Mesh, problem: PyTree, rows: Each) -> Pending | None:
    lengths = put(lanes[0].stretch[2:], list(mesh.devices), mesh.axis_names[0], split=False)
    arguments = Common(problem, *lengths), rows
    if (program := _program(lanes[0].sampler, mesh, *abstract(arguments))) is None:
        return None
    started = program(*arguments)

    def wait() -> list[Chunk]:
        chunks = jax.device_get(started)
        return [jax.tree.map(lambda a, i=i: np.array(a[i]), chunks) for i in range(len(lanes))]

    return wait


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    sampler: Sampler, mesh: Mesh, structure: PyTree, shapes: tuple[Any, ...]
) -> jax.stages.Compiled | None:
    arguments, cpu = jax.tree.unflatten(structure, shapes), is_cpu(list(mesh.devices))
    specs = jax.tree.map(lambda shape: shape.sharding.spec, arguments)
    step, around = partial(advance, sampler), partial(over_lanes, mesh=mesh, specs=specs)
    if not cpu:
        return jax.jit(around(step, wide=True)).lower(*arguments).compile()
    program = compile_for_cpu(
        step, *arguments, batched=is_batched(sampler), around=partial(around, wide=False)
    )
    return None if calls_batched_lapack(program) else program
