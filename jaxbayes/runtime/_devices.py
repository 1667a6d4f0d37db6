"""The hardware that a run may use, and maps over it."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

LANES = "lanes"


def local_devices() -> tuple[jax.Device, ...]:
    """All of this process's, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_cpu(devices: Sequence[jax.Device]) -> bool:
    return devices[0].platform == "cpu"


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def mesh_of(devices: Sequence[jax.Device], axis: str) -> Mesh:
    return Mesh(np.array(devices), (axis,), (AxisType.Auto,))


def padded_rows(tree: PyTree, size: int) -> PyTree:
    """The last row is repeated, so that padding holds valid values."""
    return jax.tree.map(lambda a: a[np.minimum(np.arange(size), len(a) - 1)], tree)


def spread(batched: Callable[..., Any], devices: Sequence[jax.Device]) -> Callable[..., Any]:
    """Give each device some rows of a vmapped function's arguments, however many they are."""
    if len(devices) == 1:
        return batched
    rows = PartitionSpec(LANES)
    sharded = jax.shard_map(
        batched, mesh=mesh_of(devices, LANES), in_specs=rows, out_specs=rows, check_vma=False
    )

    def call(*arguments: PyTree) -> PyTree:
        count = len(jax.tree.leaves(arguments)[0])
        results = sharded(*padded_rows(arguments, count + -count % len(devices)))
        return jax.tree.map(lambda a: a[:count], results)

    return call
