"""Chooses how chunks lie on the processes and devices, and starts them."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxbayes.runtime._advance import Output
from jaxbayes.runtime._resident import outline, read
from jaxbayes.runtime._trees import shapes_of
from jaxbayes.runtime.placement._accelerator import start_on_accelerators
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._cluster import gather, process_group
from jaxbayes.runtime.placement._devices import host_device, is_cpu, local_devices
from jaxbayes.runtime.placement._sharded import start_by_chains, start_by_rows
from jaxbayes.runtime.placement._threads import start_in_threads


def start(chunks: Sequence[Chunk]) -> Pending:
    """Returns at once. The result waits, and gives every chunk's output on every process."""
    groups: dict[tuple, list[int]] = {}
    cpu = is_cpu(local_devices())
    for index, chunk in enumerate(chunks):
        groups.setdefault(_kind(chunk, cpu), []).append(index)
    started = [(group, _start_alike([chunks[i] for i in group])) for group in groups.values()]

    def wait() -> list[Output]:
        found = {i: o for group, pending in started for i, o in zip(group, pending(), strict=True)}
        return [found[index] for index in range(len(chunks))]

    return wait


def never_on_accelerator(chunk: Chunk) -> bool:
    """Whether it goes to the host's CPU, however many others come with it."""
    if is_cpu(local_devices()) or math.isfinite(chunk.sampler.break_even_size):
        return False
    return host_device() is not None


def _kind(chunk: Chunk, cpu: bool) -> tuple:
    """Equal for chunks that can run together. On an accelerator their lengths may differ."""
    problem, steps = chunk.problem, chunk.steps
    data = problem if problem.has_many_rows else problem.shapes
    length = (steps.draws, steps.thin, chunk.tracker.taken.steps) if cpu else None
    return chunk.sampler, data, length, shapes_of(outline(chunk.state))


def _start_alike(chunks: Sequence[Chunk]) -> Pending:
    """Chunks that share a program. The processes divide their rows, or else the chunks."""
    if chunks[0].problem.has_many_rows:
        if not is_cpu(local_devices()):
            return start_on_accelerators(chunks, by_rows=True)
        if pending := start_by_rows(chunks):
            return pending
    processes, process, _ = process_group()
    if processes == 1:
        return _start_here(chunks)
    each = -(-len(chunks) // processes)
    # A process that is short of chunks repeats the last, so that all send messages of one size.
    own = _start_here([chunks[min(process * each + i, len(chunks) - 1)] for i in range(each)])

    def wait() -> list[Output]:
        # Every process runs every plan, so each needs all the states.
        gathered = gather([Output(*map(read, output)) for output in own()])
        return [output for outputs in gathered for output in outputs][: len(chunks)]

    return wait


def _start_here(chunks: Sequence[Chunk]) -> Pending:
    """On this process's devices, or on its CPU if an accelerator would be much slower."""
    devices = local_devices()
    if is_cpu(devices):
        alone = 1 in (len(devices), len(chunks))
        return (None if alone else start_by_chains(chunks)) or start_in_threads(chunks)
    size = sum(math.prod(np.shape(a)) for a in jax.tree.leaves(outline(chunks[0].state)))
    if size * len(chunks) < chunks[0].sampler.break_even_size and (host := host_device()):
        with jax.default_device(host):
            return start_in_threads(chunks)
    return start_on_accelerators(chunks, by_rows=False)
