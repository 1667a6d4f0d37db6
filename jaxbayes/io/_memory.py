"""Refuses work that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from jaxbayes._errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_memory(least_bytes: float, what: str, cure: str) -> None:
    """Callers give a lower bound, so that nothing that could have run is refused."""
    if least_bytes > (total := total_memory()):
        raise InputError(
            f"{what} needs at least {least_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{total / 1e9:,.1f}. {cure}"
        )


def total_memory() -> float:
    """In bytes, or infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
