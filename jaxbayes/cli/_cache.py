"""Keeps the commands' compiled programs on disk. Nothing here imports JAX."""

import hashlib
import os
import platform
import re
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

KEPT_DAYS = 30

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.]+)")


def use_compilation_cache() -> None:
    """Unless the user has named a folder, or a calling program has loaded JAX its own way."""
    if _FOLDER in os.environ or "jax" in sys.modules:
        return
    # A fit needs no cache, so a home that is missing or read-only is no error.
    with suppress(OSError, RuntimeError):
        folder = _own_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        remove_old_entries(folder.parent)
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # On Intel processors JAX 0.10 logs a false mismatch at every load (jax-ml/jax#38445).
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def is_cache_trouble(warning: str) -> bool:
    """Whether JAX failed on our cache. The entry is then removed, since JAX never replaces one."""
    if not (trouble := _TROUBLE.match(warning)) or os.getenv(_FOLDER) != str(_own_folder()):
        return False
    _remove(_own_folder().glob(f"{trouble[2]}-*-cache"))
    return True


def remove_old_entries(root: Path) -> None:
    """From the folder of each kind of processor under `root`."""
    oldest = time.time() - KEPT_DAYS * 86400
    _remove(p for p in root.glob("*/*-cache") if p.stat().st_mtime < oldest)


def processor_kind() -> str:
    """A short name for this processor's set of instructions."""
    kind = platform.node()
    with suppress(OSError):
        described = Path("/proc/cpuinfo").read_text(errors="replace")
        kind = "".join(re.findall(r"^(?:flags|Features).*", described, re.MULTILINE)[:1]) or kind
    return hashlib.sha256(f"{platform.machine()} {kind}".encode()).hexdigest()[:12]


def _own_folder() -> Path:
    """One for each kind of processor: machines that share a home cannot all run the same code."""
    return platformdirs.user_cache_path("jaxbayes", appauthor=False) / processor_kind()


def _remove(entries: Iterable[Path]) -> None:
    # Another command may be removing them too.
    with suppress(OSError):
        for entry in entries:
            entry.unlink()
