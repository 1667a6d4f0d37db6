"""Lets the process end soon after an interrupt, while XLA is still at work for it.

A thread that returns from XLA while Python shuts down aborts the process. So the exit waits for
the worker threads, and they wait for anything that may be slow in a way that they can give up.
"""

import atexit
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax
from jaxtyping import PyTree

# A process that a signal has stopped waits no longer than this, which only compiling should take.
GRACE_SECONDS = 2.0
_LEAST_SLEEP, _MOST_SLEEP, _SLEEP_SHARE = 1e-4, 0.05, 0.02

_busy: set[int] = set()
_exiting, terminated = threading.Event(), threading.Event()


@contextmanager
def delaying_exit() -> Iterator[None]:
    """Surrounds the work of a worker thread."""
    _busy.add(threading.get_ident())
    try:
        _stay_if_exiting()
        yield
    finally:
        _busy.discard(threading.get_ident())


def wait_until_ready(arrays: PyTree) -> None:
    """`block_until_ready` for a worker thread. It returns up to 2% late, but delays no exit."""
    began = time.monotonic()
    while not all(leaf.is_ready() for leaf in jax.tree.leaves(arrays)):
        _stay_if_exiting()
        time.sleep(min(_LEAST_SLEEP + _SLEEP_SHARE * (time.monotonic() - began), _MOST_SLEEP))


def _stay_if_exiting() -> None:
    """For good. The thread keeps its arrays, since freeing the last would wait for XLA."""
    if _exiting.is_set():
        _busy.discard(threading.get_ident())
        threading.Event().wait()


@atexit.register
def _before_exit() -> None:
    _exiting.set()
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    deadline = time.monotonic() + GRACE_SECONDS
    while _busy & {thread.ident for thread in threading.enumerate()}:
        if (interrupted or terminated.is_set()) and time.monotonic() > deadline:
            _end_now(signal.SIGINT if interrupted else signal.SIGTERM)
        time.sleep(_MOST_SLEEP)


def _end_now(number: int) -> None:
    logging.shutdown()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(128 + number)
