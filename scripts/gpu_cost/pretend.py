"""Has jaxbayes believe that its one device is an A100, while the CPU stands in for it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax
from gpu_cost import a100

from jaxbayes.io import _memory
from jaxbayes.runtime.placement import _accelerator, _devices


def on_host() -> bool:
    """Whether this thread has asked for the CPU itself, with `jax.default_device`."""
    return jax.config.jax_default_device is not None


@contextmanager
def as_on_an_a100() -> Iterator[None]:
    """Every choice that Python makes by platform or by memory takes the GPU's side.

    `lax.platform_dependent` chooses after tracing, so `outline` sees to that.
    """

    def is_cpu(devices: Sequence[jax.Device]) -> bool:
        return on_host()

    def default_backend() -> str:
        return "cpu" if on_host() else "gpu"

    def device_memory() -> float:
        return a100.HOST_MEMORY_BYTES if on_host() else a100.USABLE_BYTES

    with (
        replacing(_devices.is_cpu, is_cpu),
        replacing(_devices.device_memory, device_memory),
        replacing(_memory.total_memory, lambda: a100.HOST_MEMORY_BYTES),
        mock.patch.object(jax, "default_backend", default_backend),
        # Over one device it changes nothing but the name of that device.
        mock.patch.object(jax, "shard_map", lambda function, **_: function),
    ):
        _accelerator._program.cache_clear()
        try:
            yield
        finally:
            _accelerator._program.cache_clear()


@contextmanager
def replacing(old: Callable[..., Any], new: Callable[..., Any]) -> Iterator[None]:
    """In every module of jaxbayes that has the function, or that imports it meanwhile."""

    def swap(old: Callable[..., Any], new: Callable[..., Any]) -> None:
        for name, module in list(sys.modules.items()):
            if name.startswith("jaxbayes."):
                names = vars(module)
                names.update({key: new for key, value in names.items() if value is old})

    swap(old, new)
    try:
        yield
    finally:
        swap(new, old)
