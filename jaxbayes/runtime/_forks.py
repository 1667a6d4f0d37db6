"""Refuses work in a process that was forked after JAX had started. Importing this loads no JAX.

A fork copies JAX's queues but not the threads that serve them, so the child would wait for ever.
"""

import os
import sys
from pathlib import Path

_THREADS = Path("/proc/self/task")
_AN_ANCESTOR = -1

# The process in which JAX started. It is noted just before a fork, and the child inherits it.
_owner: int | None = None


def check_not_forked() -> None:
    """Raise a `RuntimeError` with the cure, if a computation in JAX would hang here."""
    if _owner not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked from one that had already used JAX, so JAX would hang here. "
            "Start the workers with multiprocessing.get_context('spawn') or 'forkserver' (in "
            "ProcessPoolExecutor, as mp_context), or use threads. For many curves, use "
            "jaxbayes.fit_curves, which fills the cores itself."
        )


def watch_for_forks() -> None:
    """Call it once, when the package is imported."""
    global _owner
    # The fork may have come before this import. A JAX that runs always has threads of its own.
    if _jax_has_started() and _THREADS.is_dir() and len(list(_THREADS.iterdir())) == 1:
        _owner = _AN_ANCESTOR
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_note_owner)


def _note_owner() -> None:
    global _owner
    if _owner is None and _jax_has_started():
        _owner = os.getpid()


def _jax_has_started() -> bool:
    if "jax" not in sys.modules:
        return False
    from jaxbayes._compat import backends_have_started

    return backends_have_started()
