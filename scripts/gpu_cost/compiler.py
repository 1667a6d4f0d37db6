"""Compiles an outline for an A100 on a machine that has none, and reads what XLA made of it."""

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
from gpu_cost import a100, hlo
from gpu_cost._compat import absent_gpu
from gpu_cost.outline import Block
from gpu_cost.replay import labelled

# XLA's runtime calls its units of work thunks. These only hold others.
_CONTAINERS = {"kWhile", "kConditional", "kSequential", "kDynamicSlice"}
_THUNK = re.compile(r"(\d+): (k\w+) +\[[^]]*\] (?:(\S+) grid: \[(.*?)\] threads: \[(.*?)\])?")
_OWNER = re.compile(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)')


class Launch(NamedTuple):
    """A kernel, a copy on the device, or a library call. Only a kernel has a known grid and PTX."""

    blocks: int | None = None
    threads: int | None = None
    tf32: int = 0
    atomics: int = 0


class Executable(NamedTuple):
    """The scheduled program, the launches of each of its instructions by name, and its memory."""

    entry: hlo.Computation
    launches: dict[str, list[Launch]]
    memory: Any


def compile_for_a100(block: Block, donated: Sequence[int] = ()) -> Executable:
    """With XLA's default options. `donated` are the inputs whose memory it may reuse."""
    inputs = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=_sharding())
        for aval in block.jaxpr.in_avals
    ]
    program = jax.jit(partial(labelled, block), donate_argnums=donated, out_shardings=_sharding())
    with tempfile.TemporaryDirectory() as folder:
        compiled = program.lower(*inputs).compile({"xla_dump_to": folder})
        launches = _read_launches(Path(folder))
    return Executable(hlo.parse(compiled.as_text()), launches, compiled.memory_analysis())


@cache
def _sharding() -> jax.sharding.Sharding:
    return jax.sharding.SingleDeviceSharding(absent_gpu(a100.DESCRIPTION))


def _read_launches(folder: Path) -> dict[str, list[Launch]]:
    (sequence,), (metadata,) = folder.glob("*.thunk_sequence.txt"), folder.glob("*_metadata.txt")
    owners = {int(number): name for name, number in _OWNER.findall(metadata.read_text())}
    code = {
        kernel.partition("(")[0]: kernel
        for path in folder.glob("*.ptx")
        for kernel in path.read_text().split(".entry ")[1:]
    }
    launches = defaultdict(list)
    for number, kind, kernel, grid, block in _THUNK.findall(sequence.read_text()):
        if kind not in _CONTAINERS:
            launch = _kernel(code[kernel], grid, block) if kernel else Launch()
            launches[owners[int(number)]].append(launch)
    return dict(launches)


def _kernel(ptx: str, grid: str, block: str) -> Launch:
    blocks, each = (math.prod(map(int, sizes.split(","))) for sizes in (grid, block))
    tf32, atomics = re.findall(r"\bmma\.\S*tf32", ptx), re.findall(r"\s(?:atom|red)\.", ptx)
    return Launch(blocks, blocks * each, len(tf32), len(atomics))
