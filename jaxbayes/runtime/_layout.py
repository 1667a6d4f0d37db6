"""Chooses how lanes of work lie on the processes and devices, and starts them."""

from collections.abc import Sequence

from jaxbayes.runtime._chunk import Chunk
from jaxbayes.runtime._cluster import gather, team
from jaxbayes.runtime._devices import is_cpu, local_devices
from jaxbayes.runtime._sharded import start_by_lanes, start_by_rows
from jaxbayes.runtime._tasks import Lane, Pending, shapes_of
from jaxbayes.runtime._threads import start_in_threads


def start(lanes: Sequence[Lane]) -> Pending:
    """Returns at once. The result waits, and gives each lane's chunk in NumPy on every process."""
    groups: dict[tuple, list[int]] = {}
    for index, (sampler, problem, stretch, _, state) in enumerate(lanes):
        data = problem if problem.has_many_rows else problem.shapes
        groups.setdefault((sampler, data, stretch[2:], shapes_of(state)), []).append(index)
    started = [(group, _start_alike([lanes[i] for i in group])) for group in groups.values()]

    def wait() -> list[Chunk]:
        found = {i: c for group, chunks in started for i, c in zip(group, chunks(), strict=True)}
        return [found[index] for index in range(len(lanes))]

    return wait


def _start_alike(lanes: Sequence[Lane]) -> Pending:
    if lanes[0].problem.has_many_rows and (pending := start_by_rows(lanes)):
        return pending
    processes, process, _ = team()
    each = -(-len(lanes) // processes)
    # A process that is short of lanes repeats the last, so that all send messages of one size.
    own = _start_here([lanes[min(process * each + i, len(lanes) - 1)] for i in range(each)])
    return lambda: [chunk for chunks in gather(own()) for chunk in chunks][: len(lanes)]


def _start_here(lanes: Sequence[Lane]) -> Pending:
    devices = local_devices()
    if is_cpu(devices) and 1 in (len(devices), len(lanes)):
        return start_in_threads(lanes)
    return start_by_lanes(lanes) or start_in_threads(lanes)
