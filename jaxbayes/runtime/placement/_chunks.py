"""The unit of work that a device is given, and its problem in each form that devices take."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.infer._shards import ROWS
from jaxbayes.runtime._advance import Output, Steps
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime._trees import padded_rows, shapes_of
from jaxbayes.runtime.placement._cluster import all_devices
from jaxbayes.runtime.placement._devices import CHAINS, local_devices, put
from jaxbayes.runtime.placement._slices import Tracker

# With fewer blocks of rows for each device, a sum between devices costs more than it saves.
LEAST_BLOCKS_EACH = 8

# Waits for chunks that have been started, and gives their outputs: NumPy arrays, or `Row`s.
Pending = Callable[[], list[Output]]


class PlacedProblem:
    """A problem, copied to the devices once in whichever form a layout asks for.

    `source` is the job's own object, by which the problem of a later job is known to be the same.
    """

    def __init__(self, problem: PyTree, sums_over_rows: bool) -> None:
        self.source = problem
        self.host, self._sums_over_rows = jax.tree.map(np.asarray, problem), sums_over_rows

    @cached_property
    def shapes(self) -> Hashable:
        return shapes_of(self.host)

    @cached_property
    def has_many_rows(self) -> bool:
        """Whether to split the rows among the devices, rather than the chains."""
        if not self._sums_over_rows or len(devices := all_devices()) == 1:
            return False
        return self.host.blocks.weight.any(-1).sum() >= LEAST_BLOCKS_EACH * len(devices)

    @cached_property
    def on_one(self) -> PyTree:
        """On the default device of the first call."""
        return jax.device_put(self.host)

    @cached_property
    def on_each(self) -> PyTree:
        return put(self.host, local_devices(), CHAINS, split=False)

    @cached_property
    def by_rows(self) -> PyTree:
        """Its blocks are dealt out in turn to all devices, and the rest is copied to each."""
        devices, blocks = all_devices(), self.host.blocks
        count = len(blocks.weight)
        blocks = padded_rows(blocks, size := count + -count % len(devices))
        blocks.weight[count:] = 0
        in_turn = np.arange(size).reshape(-1, len(devices)).T.ravel()
        blocks = put(jax.tree.map(lambda a: a[in_turn], blocks), devices, ROWS, split=True)
        rest = put(self.host._replace(blocks=None), devices, ROWS, split=False)
        return rest._replace(blocks=blocks)


class Chunk(NamedTuple):
    """Some `steps` of one chain. The `tracker` says how many of them have been taken.

    Attributes:
        keep: Its draws are wanted.
        full_batch: The most chunks that can come together with it, over all processes.
    """

    sampler: Sampler
    problem: PlacedProblem
    steps: Steps
    tracker: Tracker
    keep: bool = True
    full_batch: int = 1

    @property
    def state(self) -> PyTree:
        """From which its next slice starts."""
        return self.tracker.taken.output.state
