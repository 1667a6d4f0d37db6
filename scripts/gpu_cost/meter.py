"""Runs a call on the CPU, and charges every program that it starts at an A100's prices."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple
from unittest import mock
from weakref import WeakValueDictionary

import jax
import numpy as np
from gpu_cost import a100
from gpu_cost._compat import ClosedJaxpr, diverting_calls, watching_reads
from gpu_cost.compiler import compile_for_a100
from gpu_cost.cost import Cost, Pricer
from gpu_cost.outline import Block, outline
from gpu_cost.pretend import as_on_an_a100, on_host, replacing
from gpu_cost.replay import Counts, counted

from jaxbayes._compat import CPU_OPTIONS
from jaxbayes.runtime.placement import _slices, _threads

_COPIES = "copies to and from the host"


class Scale(NamedTuple):
    """One call stands for `times` calls, whose arrays are `size` times as large as its own."""

    times: float = 1
    size: float = 1


class Program:
    """One jaxpr. It is compiled for the CPU if it is run, and for the A100 if it is priced."""

    def __init__(self, jaxpr: ClosedJaxpr, name: str, donated: Sequence[bool], cost: Cost) -> None:
        self._name, self._cost = f"jit({name})", cost
        self._donated = tuple(index for index, given in enumerate(donated) if given)
        self.block = outline(jaxpr, self._name)
        self.run = jax.jit(partial(counted, self.block), compiler_options=CPU_OPTIONS)

    @cached_property
    def pricer(self) -> Pricer:
        executable = compile_for_a100(self.block, self._donated)
        return Pricer(self._name, self.block, executable, self._cost)


class Meter:
    """Sees every JAX call that is made inside `running`, eager operations included.

    Attributes:
        cost: Of them all.
        scale: For a job that is extrapolated, that of the calls that are now being made.
    """

    def __init__(self) -> None:
        self.cost, self.scale = Cost(), Scale()
        self._programs: dict[ClosedJaxpr, Program] = {}
        self._on_device: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
        self._unread: dict[int, Scale] = {}
        self._clock, self._busy = 0.0, False
        self._lock, self._thread = threading.Lock(), threading.local()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Slices of chunks are sized by the estimated time, as they would be by the GPU's."""
        lower, start_in_threads = jax.stages.Traced.lower, _threads.start_in_threads

        def lowered(traced: jax.stages.Traced, **options: Any) -> Any:
            return lower(traced, **options) if self._is_off() else AheadOfTime(self, traced)

        def called(jaxpr: ClosedJaxpr, name: str, donated: Any, inputs: Any) -> list[Any] | None:
            return None if self._is_off() else self.call(self.program(jaxpr, name, donated), inputs)

        def kept_on_host(chunks: Sequence[Any]) -> Any:
            self.cost.totals["cpu_chunks"] += len(chunks)
            return start_in_threads(chunks)

        with (
            as_on_an_a100(),
            diverting_calls(called),
            mock.patch.object(jax.stages.Traced, "lower", lowered),
            replacing(start_in_threads, kept_on_host),
            mock.patch.object(_slices, "clock", lambda: self._clock),  # noqa: PT008
            watching_reads(self._read),
            # NumPy takes the memory of an array on a CPU without asking JAX for its value.
            mock.patch.object(np, "asarray", self._reading(np.asarray)),
            mock.patch.object(np, "array", self._reading(np.array)),
        ):
            yield

    @contextmanager
    def scaled(self, scale: Scale) -> Iterator[None]:
        """For the calls inside this, and for the reading of their outputs at any time."""
        before, self.scale = self.scale, scale
        try:
            yield
        finally:
            self.scale = before

    def program(self, jaxpr: ClosedJaxpr, name: str, donated: Sequence[bool]) -> Program:
        """The same one each time."""
        if jaxpr not in self._programs:
            self._programs[jaxpr] = Program(jaxpr, name, donated, self.cost)
        return self._programs[jaxpr]

    def call(self, program: Program, inputs: Sequence[Any], priced: Program | None = None) -> list:
        """The program's outputs. The charge is for it, or for a larger one with the same loops."""
        priced, times = priced or program, self.scale.times
        with self._lock, self._off():
            outputs, counts = program.run(*inputs)
            counts = _renumbered(jax.device_get(counts), program.block, priced.block)
            before = self.cost.seconds.total()
            priced.pricer.charge(counts, times)
            self._clock += (self.cost.seconds.total() - before) / times
            for each in inputs:
                if id(each) not in self._on_device:
                    self._copy(each, self.scale)
                    self._place(each, None)
            for each in outputs:
                self._place(each, self.scale)
            self._busy = True
        return outputs

    def _place(self, array: Any, unread: Scale | None) -> None:
        """A JAX array stays on the device. Any other is sent anew with each call."""
        if isinstance(array, jax.Array):
            self._on_device[id(array)] = array
            self._unread.pop(id(array), None)
            self._unread.update({id(array): unread} if unread else {})

    def _read(self, array: Any) -> None:
        """The first read after a call waits for the device. JAX keeps what it has once read."""
        if self._is_off() or id(array) not in self._on_device:
            return
        with self._lock:
            if scale := self._unread.pop(id(array), None):
                self._copy(array, scale)
                self.cost.add("syncs", _COPIES, self._busy * scale.times, a100.SYNC_SECONDS)
                self._busy = False

    def _copy(self, array: Any, scale: Scale) -> None:
        size = scale.size * getattr(array, "nbytes", 4)  # A Python number has none.
        self.cost.totals["copied_bytes"] += scale.times * size
        seconds = a100.COPY_SECONDS + size / a100.HOST_BYTES_PER_SECOND
        self.cost.add("copies", _COPIES, scale.times, seconds)

    def _reading(self, convert: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        @wraps(convert)
        def reading(*arguments: Any, **options: Any) -> np.ndarray:
            if arguments:
                self._read(arguments[0])
            return convert(*arguments, **options)

        return reading

    def _is_off(self) -> bool:
        """For the meter's own calls, and for what the library keeps on the CPU."""
        return getattr(self._thread, "off", False) or on_host()

    @contextmanager
    def _off(self) -> Iterator[None]:
        self._thread.off = True
        try:
            yield
        finally:
            self._thread.off = False


class AheadOfTime:
    """Stands in for what `jit(...).lower(...)` gives, and for what its `compile` does."""

    def __init__(self, meter: Meter, traced: jax.stages.Traced) -> None:
        donated = [each.donated for each in jax.tree.leaves(traced.args_info)]
        self._meter, self._outputs = meter, traced.out_tree
        self.program = meter.program(traced.jaxpr, traced.fun_name, donated)

    def compile(self, options: Any = None) -> "AheadOfTime":
        return self

    def __call__(self, *arguments: Any, priced: Program | None = None) -> Any:
        outputs = self._meter.call(self.program, jax.tree.leaves(arguments), priced)
        return jax.tree.unflatten(self._outputs, outputs)


def _renumbered(counts: Counts, run: Block, priced: Block) -> Counts:
    if run is priced:
        return counts
    ours, theirs = run.controls(), priced.controls()
    if [(each.kind, each.source) for each in ours] != [(each.kind, each.source) for each in theirs]:
        raise ValueError("The larger program has other loops than the one that stands for it.")
    return {new.number: counts[old.number] for old, new in zip(ours, theirs, strict=True)}
