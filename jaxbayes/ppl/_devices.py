"""Runs a user's model on the devices: in full precision, and on them all where that is safe."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import Array

from jaxbayes._compat import calls_batched_lapack, closes_over_tracers, is_traced
from jaxbayes.infer._precision import in_full_precision
from jaxbayes.io._memory import explaining_exhaustion
from jaxbayes.runtime.placement._devices import is_cpu, local_devices

P = ParamSpec("P")
T = TypeVar("T")
Devices = Sequence[jax.Device]


def runs_a_model(cure: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Marks a public call that evaluates a user's model. The `cure` is for a lack of memory."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        # The context as a decorator would add a frame of contextlib's, and warnings would name it.
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with explaining_exhaustion(cure):
                return function(*args, **kwargs)

        return in_full_precision(call)

    return decorate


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
