"""Runs a call on the CPU, and charges every program that it starts at an A100's prices."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial, wraps
from typing import Any
from unittest import mock
from weakref import WeakValueDictionary

import jax
import numpy as np
from gpu_cost import a100
from gpu_cost._compat import ClosedJaxpr, diverting_calls, watching_reads
from gpu_cost.compiler import compile_for_a100
from gpu_cost.cost import Cost, Pricer
from gpu_cost.outline import outline
from gpu_cost.pretend import as_on_an_a100, on_host, replacing
from gpu_cost.replay import counted

from jaxbayes.runtime.placement import _compile, _slices

_COPIES = "copies to and from the host"


class Program:
    """One jaxpr, compiled for the CPU to count its loops, and for the A100 to price them."""

    def __init__(self, jaxpr: ClosedJaxpr, name: str, donated: Sequence[bool], cost: Cost) -> None:
        self._name, self._cost, self._block = f"jit({name})", cost, outline(jaxpr, f"jit({name})")
        self._donated = tuple(index for index, given in enumerate(donated) if given)
        self.run = jax.jit(partial(counted, self._block))

    @cached_property
    def pricer(self) -> Pricer:
        executable = compile_for_a100(self._block, self._donated)
        return Pricer(self._name, self._block, executable, self._cost)


class Meter:
    """Holds the `cost` of all that runs inside `running`."""

    def __init__(self) -> None:
        self.cost = Cost()
        self._programs: dict[ClosedJaxpr, Program] = {}
        self._on_device: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
        self._unread: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
        self._busy, self._lock, self._thread = False, threading.Lock(), threading.local()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Slices of chunks are sized by the estimated time, as they would be by the GPU's."""
        lower, for_cpu = jax.stages.Traced.lower, _compile.compile_for_cpu

        def lowered(traced: jax.stages.Traced, **options: Any) -> Any:
            return lower(traced, **options) if self._is_off() else _AheadOfTime(self, traced)

        with (
            as_on_an_a100(),
            diverting_calls(lambda *call: None if self._is_off() else self.call(*call)),
            mock.patch.object(jax.stages.Traced, "lower", lowered),
            replacing(for_cpu, self._for_host(for_cpu)),
            mock.patch.object(_slices, "clock", self.cost.seconds.total),
            watching_reads(self._read),
            # NumPy takes the memory of an array on a CPU without asking JAX for its value.
            mock.patch.object(np, "asarray", self._reading(np.asarray)),
            mock.patch.object(np, "array", self._reading(np.array)),
        ):
            yield

    def call(
        self, jaxpr: ClosedJaxpr, name: str, donated: Sequence[bool], inputs: Sequence[Any]
    ) -> list[Any]:
        """The program's outputs."""
        with self._lock, self._off():
            if jaxpr not in self._programs:
                self._programs[jaxpr] = Program(jaxpr, name, donated, self.cost)
            program = self._programs[jaxpr]
            outputs, counts = program.run(*inputs)
            program.pricer.charge(jax.device_get(counts))
            for each in inputs:
                if id(each) not in self._on_device:
                    self._copy(each)
            arrays = [each for each in (*inputs, *outputs) if isinstance(each, jax.Array)]
            self._on_device.update({id(each): each for each in arrays})
            self._unread.update({id(each): each for each in outputs})
            self._busy = True
        return outputs

    def _read(self, array: Any) -> None:
        """The first read after a call waits for the device. JAX keeps what it has once read."""
        if self._is_off() or self._unread.pop(id(array), None) is None:
            return
        with self._lock:
            self._copy(array)
            self.cost.add("syncs", _COPIES, self._busy, a100.SYNC_SECONDS)
            self._busy = False

    def _copy(self, array: Any) -> None:
        size = getattr(array, "nbytes", 4)  # A Python number has none.
        self.cost.totals["copied_bytes"] += size
        self.cost.add("copies", _COPIES, 1, a100.COPY_SECONDS + size / a100.HOST_BYTES_PER_SECOND)

    def _reading(self, convert: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        @wraps(convert)
        def reading(*arguments: Any, **options: Any) -> np.ndarray:
            if arguments:
                self._read(arguments[0])
            return convert(*arguments, **options)

        return reading

    def _for_host(self, compile_for_cpu: Callable[..., Any]) -> Callable[..., Any]:
        """What the library keeps on the CPU runs as it is, and costs the GPU nothing."""

        def compiled(*arguments: Any, **options: Any) -> Any:
            self.cost.totals["cpu_programs"] += 1
            with self._off():
                return compile_for_cpu(*arguments, **options)

        return compiled

    def _is_off(self) -> bool:
        return getattr(self._thread, "off", False) or on_host()

    @contextmanager
    def _off(self) -> Iterator[None]:
        before, self._thread.off = getattr(self._thread, "off", False), True
        try:
            yield
        finally:
            self._thread.off = before


class _AheadOfTime:
    """Stands in for what `jit(...).lower(...)` gives, and for what its `compile` does."""

    def __init__(self, meter: Meter, traced: jax.stages.Traced) -> None:
        self._meter, self._traced = meter, traced

    def compile(self, options: Any = None) -> "_AheadOfTime":
        return self

    def __call__(self, *arguments: Any) -> Any:
        traced = self._traced
        donated = [each.donated for each in jax.tree.leaves(traced.args_info)]
        inputs = jax.tree.leaves(arguments)
        outputs = self._meter.call(traced.jaxpr, traced.fun_name, donated, inputs)
        return jax.tree.unflatten(traced.out_tree, outputs)
