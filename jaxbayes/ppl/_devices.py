"""Runs a user's model over all local devices, where that is safe."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jaxtyping import Array

from jaxbayes._compat import calls_batched_lapack, closes_over_tracers, is_traced
from jaxbayes.runtime.placement._devices import is_cpu, local_devices

T = TypeVar("T")
Devices = Sequence[jax.Device]


def on_local_devices(run: Callable[[Array, Devices], T], key: Array) -> T:
    """Jit and call `run`. Inside the user's own `jit`, `vmap` or mesh, the layout is theirs."""
    devices = local_devices()
    if len(devices) > 1 and not is_traced(key) and jax.sharding.get_abstract_mesh().empty:
        traced = jax.jit(lambda key: run(key, devices)).trace(key)
        if not closes_over_tracers(traced):
            program = traced.lower().compile()
            if not (is_cpu(devices) and calls_batched_lapack(program)):
                return jax.device_put(program(key), devices[0])
    return jax.jit(lambda key: run(key, devices[:1]))(key)
