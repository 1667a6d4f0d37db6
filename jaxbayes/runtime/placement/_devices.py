"""The hardware that a run may use, and maps over it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxbayes.io._memory import total_memory

# The mesh axis along which independent chains, particles or restarts lie.
CHAINS = "chains"


def local_devices() -> tuple[jax.Device, ...]:
    """All of this process's, unless `jax.default_device` names one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_cpu(devices: Sequence[jax.Device]) -> bool:
    return devices[0].platform == "cpu"


def host_device() -> jax.Device | None:
    """The CPU beside an accelerator. None if the user has pinned a device, or JAX has no CPU."""
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_the_host() -> AbstractContextManager[Any]:
    """For the small steps that read a result, which would cost an accelerator more than its fit."""
    with jax.default_device(None):
        host = host_device()
    return nullcontext() if is_cpu(local_devices()) or not host else jax.default_device(host)


def device_memory() -> float:
    """The bytes that one local device may allocate: the host's, if it reports no limit of its own.

    This is the limit and not what is free now, so that sizes derived from it are repeatable.
    """
    statistics = local_devices()[0].memory_stats() or {}
    return float(statistics.get("bytes_limit") or total_memory())


def mesh_of(devices: Sequence[jax.Device], axis: str) -> Mesh:
    """The devices along one named axis."""
    return Mesh(np.array(devices), (axis,), (AxisType.Auto,))


def put(tree: PyTree, devices: Sequence[jax.Device], axis: str, *, split: bool) -> PyTree:
    """From arrays that every process has whole: split along the first axis, or a copy on each."""
    sharding = NamedSharding(mesh_of(devices, axis), PartitionSpec(*[axis] * split))
    return jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__),
        jax.tree.map(np.asarray, tree),
    )
