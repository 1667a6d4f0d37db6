"""Makes the package's late imports safe when several threads reach them at once.

JAX, SciPy and Matplotlib import their own modules in circles. If two threads enter such a circle at
different points, Python avoids the deadlock by handing one of them a half-imported module.

A pickle imports a fit's files directly, without the lock below. So each package of such files first
imports `_libraries.py`, where every thread waits until one has loaded those libraries whole.
"""

import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def importing() -> Iterator[None]:
    """One thread at a time imports inside this. No module that is imported so may itself use it."""
    # Pickles import this one without the lock. So wait for it here, holding nothing.
    importlib.import_module("jaxbayes.io._libraries")
    with _lock:
        yield


def _renew_lock() -> None:
    """The thread that held it does not exist in a forked child."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
