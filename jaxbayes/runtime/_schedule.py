"""Takes turns among many runs, so that the devices compute while the host decides what is next."""

import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any, TypeVar

from jaxbayes.runtime._chunk import Chunk
from jaxbayes.runtime._cluster import all_devices, team
from jaxbayes.runtime._devices import is_cpu
from jaxbayes.runtime._layout import start
from jaxbayes.runtime._tasks import Lane, Pending

T = TypeVar("T")
# Asks for lanes to be advanced, is sent their chunks, and at last returns its result.
Walk = Generator[list[Lane], list[Chunk], T]


def interleave(walks: Iterable[Walk[T]], most: int) -> Iterator[T]:
    """The results as they come. At most `most` walks are under way at once.

    They go in cohorts, each of which is one batch for the devices. Nothing here depends on timing,
    so every process of a cluster takes the same turns.
    """
    count, width = _cohorts(most)
    waiting: Iterator[Any] = zip(walks, itertools.repeat(None))
    cohorts: deque[tuple[list[tuple[Walk[T], int]], Pending]] = deque([([], list)] * count)
    while cohorts:
        members, wait = cohorts.popleft()
        chunks = iter(wait())
        answered: list[Any] = [(walk, list(itertools.islice(chunks, n))) for walk, n in members]
        members, lanes = [], list[Lane]()
        for walk, answer in itertools.chain(answered, waiting):
            try:
                asked = walk.send(answer)
            except StopIteration as end:
                yield end.value
                continue
            members.append((walk, len(asked)))
            lanes += asked
            if len(members) == width:
                break
        if members:
            cohorts.append((members, start(lanes)))


def _cohorts(most: int) -> tuple[int, int]:
    """Their number and width: many narrow ones on a CPU, and two wide ones on an accelerator."""
    devices = all_devices()
    if not is_cpu(devices):
        return min(most, 2), max(most // 2, 1)
    width = min(len(devices), most)
    return min(most // width, 2 * team().cores), width
