"""Refuses work that cannot fit in memory before it starts, and explains a device that runs out."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxbayes._errors import InputError
from jaxbayes.io._cgroups import memory_limits

# XLA gives a status, most often RESOURCE_EXHAUSTED, and then its allocator's or the driver's words.
# An array that no machine could hold is refused by its shape, before any allocator is asked.
_SYMPTOMS = (
    "out.of.memory",
    "failed to allocate",
    r"number of elements in shape \S+ is too large",
    "overflow in static extent product",
)
_EXHAUSTED = re.compile(
    rf"(?:Bad StatusOr access: )?[A-Z_]+: .*?((?i:{'|'.join(_SYMPTOMS)})[^\n]*)", re.DOTALL
)
GPU_ADVICE = (
    "JAX takes 75% of a GPU's memory: XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 gives it more, and "
    "XLA_PYTHON_CLIENT_PREALLOCATE=false lets programs share a GPU."
)


def check_memory(least_bytes: float, what: str, cure: str) -> None:
    """Of the host. Callers give a lower bound, so that nothing that could have run is refused."""
    if least_bytes > (total := total_memory()):
        raise InputError(
            f"{what} needs at least {least_bytes / 1e9:,.1f} GB of memory, and this machine or job "
            f"has {total / 1e9:,.1f}. {cure}"
        )


def total_memory() -> float:
    """The host's, or the job's share of it, in bytes. Infinite where the system does not say."""
    limits = [float("inf"), *memory_limits()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def explaining_exhaustion(cure: str) -> Iterator[None]:
    """Inside this, a device that runs out of memory raises an `InputError` with the cure."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not (found := _EXHAUSTED.match(str(error))):
            raise
        raise InputError(
            f"The device ran out of memory ({found[1].rstrip('. ')}). {cure} {GPU_ADVICE}"
        ) from error
