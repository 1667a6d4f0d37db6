"""Chooses how chunks lie on the processes and devices, and starts them."""

from collections.abc import Sequence

from jaxbayes.runtime._advance import Output
from jaxbayes.runtime._trees import shapes_of
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._cluster import gather, process_group
from jaxbayes.runtime.placement._devices import is_cpu, local_devices
from jaxbayes.runtime.placement._sharded import start_by_chains, start_by_rows
from jaxbayes.runtime.placement._threads import start_in_threads


def start(chunks: Sequence[Chunk]) -> Pending:
    """Returns at once. The result waits, and gives every chunk's output on every process."""
    groups: dict[tuple, list[int]] = {}
    for index, (sampler, problem, steps, tracker) in enumerate(chunks):
        data = problem if problem.has_many_rows else problem.shapes
        taken, output = tracker.taken
        kind = sampler, data, steps.draws, steps.thin, taken, shapes_of(output.state)
        groups.setdefault(kind, []).append(index)
    started = [(group, _start_alike([chunks[i] for i in group])) for group in groups.values()]

    def wait() -> list[Output]:
        found = {i: o for group, pending in started for i, o in zip(group, pending(), strict=True)}
        return [found[index] for index in range(len(chunks))]

    return wait


def _start_alike(chunks: Sequence[Chunk]) -> Pending:
    """Chunks that share a program. The processes divide their rows, or else the chunks."""
    if chunks[0].problem.has_many_rows and (pending := start_by_rows(chunks)):
        return pending
    processes, process, _ = process_group()
    each = -(-len(chunks) // processes)
    # A process that is short of chunks repeats the last, so that all send messages of one size.
    own = _start_here([chunks[min(process * each + i, len(chunks) - 1)] for i in range(each)])
    return lambda: [output for outputs in gather(own()) for output in outputs][: len(chunks)]


def _start_here(chunks: Sequence[Chunk]) -> Pending:
    """On this process's devices."""
    devices = local_devices()
    if is_cpu(devices) and 1 in (len(devices), len(chunks)):
        return start_in_threads(chunks)
    return start_by_chains(chunks) or start_in_threads(chunks)
