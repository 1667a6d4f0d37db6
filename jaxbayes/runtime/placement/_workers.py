"""Threads for calls into XLA, which cannot be interrupted, so that the caller's thread can be.

They are daemons, unlike those of `concurrent.futures`, which would keep a stopped process alive.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import jax

from jaxbayes.runtime.placement._exit import delaying_exit

T = TypeVar("T")

POLL_SECONDS = 0.25


class _Waiter(threading.local):
    """What this thread calls while it waits, and when it last did."""

    def __init__(self) -> None:
        self.callbacks: list[Callable[[], None]] = []
        self.polled = time.monotonic()


_waiter = _Waiter()


class Pool:
    """Runs tasks in the order given, on a fixed number of threads that start at first use."""

    def __init__(self, threads: int) -> None:
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._unstarted = iter(range(threads))

    def submit(self, future: futures.Future[T], task: Callable[[], T | None]) -> None:
        """The future gets what the task raises or returns. None means that it is not done yet."""
        self._tasks.put(_settling(future, task))
        if next(self._unstarted, None) is not None:
            threading.Thread(target=self._serve, name="jaxbayes", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._tasks.get()()


def interruptibly(function: Callable[[], T]) -> T:
    """Its result, which may not be None. After an interrupt it runs on, and is ignored."""
    future = futures.Future[T]()
    threading.Thread(target=_settling(future, function), name="jaxbayes", daemon=True).start()
    return result_of(future)


def result_of(future: futures.Future[T]) -> T:
    """Wait for it, and meanwhile call this thread's callbacks every `POLL_SECONDS`."""
    while True:
        if time.monotonic() - _waiter.polled >= POLL_SECONDS:
            for callback in list(_waiter.callbacks):
                callback()
            _waiter.polled = time.monotonic()
        try:
            future.exception(POLL_SECONDS)
        except TimeoutError:
            continue
        return future.result()


@contextmanager
def while_waiting(callback: Callable[[], None]) -> Iterator[None]:
    """Inside this, it is called now and then while this thread waits for XLA."""
    callbacks = _waiter.callbacks
    callbacks.append(callback)
    try:
        yield
    finally:
        callbacks.remove(callback)


def _settling(future: futures.Future[T], task: Callable[[], T | None]) -> Callable[[], None]:
    """JAX's precision belongs to a thread, so it is read here and set again in the worker."""
    return partial(_settle, future, task, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _settle(future: futures.Future[T], task: Callable[[], T | None], x64: bool) -> None:
    try:
        with delaying_exit(), jax.enable_x64(x64):
            if (result := task()) is not None:
                future.set_result(result)
    except BaseException as error:
        future.set_exception(error)
