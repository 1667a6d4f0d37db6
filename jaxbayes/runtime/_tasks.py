"""The units of work that the layouts take: a stretch of some chains on one problem."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxbayes.infer._shards import ROWS
from jaxbayes.runtime._chunk import Chunk, Sampler, Stretch
from jaxbayes.runtime._cluster import all_devices
from jaxbayes.runtime._devices import LANES, local_devices, mesh_of, padded_rows

# With fewer blocks of rows for each device, a sum between devices costs more than it saves.
LEAST_BLOCKS_EACH = 8

Pending = Callable[[], list[Chunk]]


class Placed:
    """A problem, copied to the devices once in whichever form a layout asks for."""

    def __init__(self, problem: PyTree) -> None:
        self.host = jax.tree.map(np.asarray, problem)

    @cached_property
    def shapes(self) -> Hashable:
        return shapes_of(self.host)

    @cached_property
    def has_many_rows(self) -> bool:
        if len(devices := all_devices()) == 1 or not hasattr(self.host, "blocks"):
            return False
        return self.host.blocks.weight.any(-1).sum() >= LEAST_BLOCKS_EACH * len(devices)

    @cached_property
    def on_one(self) -> PyTree:
        return jax.device_put(self.host)

    @cached_property
    def on_each(self) -> PyTree:
        return put(self.host, local_devices(), LANES, split=False)

    @cached_property
    def by_rows(self) -> PyTree:
        devices, blocks = all_devices(), self.host.blocks
        count = len(blocks.weight)
        blocks = padded_rows(blocks, size := count + -count % len(devices))
        blocks.weight[count:] = 0
        in_turn = np.arange(size).reshape(-1, len(devices)).T.ravel()
        blocks = put(jax.tree.map(lambda a: a[in_turn], blocks), devices, ROWS, split=True)
        rest = put(self.host._replace(blocks=None), devices, ROWS, split=False)
        return rest._replace(blocks=blocks)


class Lane(NamedTuple):
    """One stretch of one chain. `chain` picks its random numbers."""

    sampler: Sampler
    problem: Placed
    stretch: Stretch
    chain: np.int32
    state: PyTree


def put(tree: PyTree, devices: Sequence[jax.Device], axis: str, *, split: bool) -> PyTree:
    """From arrays that every process has whole: split along the first axis, or a copy on each."""
    sharding = NamedSharding(mesh_of(devices, axis), PartitionSpec(*[axis] * split))
    return jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__),
        jax.tree.map(np.asarray, tree),
    )


def shapes_of(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
