"""Several processes on one fit. Nothing here opens a socket until `join_cluster` is called."""

import hashlib
import json
import os
import re
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes._compat import leave_sigterm_alone
from jaxbayes._errors import InputError, check_integer
from jaxbayes.io._threads import usable_cores
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime.placement._devices import is_cpu, local_devices
from jaxbayes.runtime.placement._gpus import share_memory
from jaxbayes.runtime.placement._messages import exchange
from jaxbayes.runtime.placement._slurm import Place, place_in_step
from jaxbayes.runtime.placement._workers import interruptibly

_ADDRESS = re.compile(r"(\S+):(\d{1,5})")
_ONE_INTERFACE = re.compile(r"localhost|[\d.]+|\[.*]")


class ProcessGroup(NamedTuple):
    """`cores` is the fewest that any process has, so that all plan their work alike."""

    processes: int
    process: int
    cores: int


_joined: ProcessGroup | None = None
_sharing_gpus = False


def join_cluster(
    coordinator: str = "slurm",
    processes: int | None = None,
    process: int | None = None,
    *,
    timeout: int = 100,
) -> int:
    """Share every later fit among several processes, and return this one's number, from 0.

    Call it before anything else uses JAX. Every process must then make the same fits in the same
    order, and each gets the whole result. If `jax.distributed` is already running, it is used.

    Args:
        coordinator: "slurm" under `srun`, or else the "host:port" at which process 0 is to listen.
        processes, process: With a host and port: how many there are, and which this is.
        timeout: Seconds to wait for the others at the start, and for word from one that is silent.
    """
    global _joined, _sharing_gpus
    check_not_forked()
    check_integer("timeout", timeout, 1)
    sharers = 1
    if not jax.distributed.is_initialized():
        _connect(place := _find_place(coordinator, processes, process), int(timeout))
        sharers = place.sharers
    if len({len(jax.local_devices(p)) for p in range(jax.process_count())}) > 1:
        raise InputError(
            "The processes have different numbers of devices. Give each as many, as SLURM's "
            "--gpus-per-task does."
        )
    shares = _sharing_gpus or (sharers > 1 and not is_cpu(jax.devices()))
    own = np.array([usable_cores(), shares], np.int32)
    cores, sharing = np.array([np.frombuffer(m, np.int32) for m in exchange(own.tobytes())]).T
    _sharing_gpus = bool(sharing.any())
    _joined = ProcessGroup(jax.process_count(), jax.process_index(), int(cores.min()))
    return _joined.process


def process_group() -> ProcessGroup:
    """The processes that share each fit: one, unless `join_cluster` has been called."""
    return _joined or ProcessGroup(1, 0, usable_cores())


def all_devices() -> tuple[jax.Device, ...]:
    """Those that may sum over rows together. NCCL refuses two processes on one GPU."""
    together = process_group().processes > 1 and not _sharing_gpus
    return tuple(jax.devices()) if together else local_devices()


def gather(tree: PyTree) -> list[PyTree]:
    """Every process's tree of NumPy arrays, which must be alike in shape. It is one message."""
    if process_group().processes == 1:
        return [tree]
    leaves, structure = jax.tree.flatten(tree)
    message = b"".join(leaf.tobytes() for leaf in leaves)
    ends = np.cumsum([leaf.nbytes for leaf in leaves])
    return [
        jax.tree.unflatten(
            structure,
            [
                np.frombuffer(received[end - leaf.nbytes : end], leaf.dtype).reshape(leaf.shape)
                for end, leaf in zip(ends, leaves, strict=True)
            ],
        )
        for received in interruptibly(partial(exchange, message))
    ]


def all_agree(facts: Any) -> bool:
    """Whether every process has the same JSON value. It waits for them all."""
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).digest()
    return all(each.tobytes() == digest for each in gather(np.frombuffer(digest, np.uint8)))


def _find_place(coordinator: str, processes: Any, process: Any) -> Place:
    """This process's place in the cluster, from SLURM or from the arguments."""
    if coordinator == "slurm":
        if (processes, process) != (None, None):
            raise InputError("Under SLURM, srun sets `processes` and `process`. Leave them out.")
        return place_in_step(os.environ)
    address = _ADDRESS.fullmatch(coordinator) if isinstance(coordinator, str) else None
    if not (address and 0 < int(address[2]) < 2**16):
        raise InputError(f"The coordinator must be 'slurm' or HOST:PORT; got {coordinator!r}.")
    check_integer("`processes`", processes, 1)
    check_integer("`process`", process, 0, processes - 1)
    return Place(coordinator, int(processes), int(process))


def _connect(place: Place, timeout: int) -> None:
    """Start `jax.distributed`, without letting it probe for a cluster."""
    leave_sigterm_alone()
    share_memory(place.sharers)
    # A host's name may mean loopback on that host itself, so only an address narrows the listening.
    narrow = _ONE_INTERFACE.fullmatch(place.coordinator.rpartition(":")[0])
    jax.distributed.initialize(
        place.coordinator,
        place.processes,
        place.process,
        place.gpus,
        cluster_detection_method="deactivate",
        coordinator_bind_address=place.coordinator if narrow else None,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=timeout,
    )
