"""What surrounds every fit: its checkpoint, the signals that stop it, and its other processes."""

import hashlib
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jax import dtypes

from jaxbayes._errors import InputError
from jaxbayes.io._archive import PathLike
from jaxbayes.runtime._checkpoint import CURRENT, Checkpoint
from jaxbayes.runtime._checkpoint_files import read_headers, write_file
from jaxbayes.runtime._cluster import all_agree, team

_DEFAULT_HANDLERS = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}


@contextmanager
def fitting(
    function: str,
    data: Iterable[Any],
    settings: dict[str, Any],
    folder: PathLike | None,
    extends: str | None = None,
) -> Iterator[None]:
    """Inside this, the chain loop resumes from the checkpoint in `folder`, and adds to it.

    Args:
        data: The user's arrays, or None for one that was not given.
        extends: The setting that may be raised, to make a finished run longer.
    """
    if not isinstance(folder, str | os.PathLike | None) or folder == "":
        raise InputError(f"`checkpoint` must be the path of a folder; got {folder!r}.")
    if folder is None and team().processes == 1:
        yield
        return
    precision = dtypes.canonicalize_dtype(float).name
    identity = {"function": function, "data": _fingerprint(data), "precision": precision}
    header = {"identity": identity, "settings": settings, "first": {}}
    if not all_agree([header, folder is None]):
        raise InputError("The processes have different data or settings. Give all the same.")
    if folder is None:
        yield
        return
    checkpoint = _open(Path(folder).expanduser().absolute(), header, extends)
    token = CURRENT.set(checkpoint)
    try:
        with _saving_at_the_end(checkpoint):
            yield
    finally:
        CURRENT.reset(token)


def _open(folder: Path, header: dict[str, Any], extends: str | None) -> Checkpoint:
    checkpoint, files = Checkpoint(folder, header), 0
    for path, saved, entries in read_headers(folder):
        if reason := _mismatch(saved, header, extends):
            raise InputError(
                f"The checkpoint in {folder} {reason}. Name another `checkpoint`, or delete it."
            )
        header["first"], files = saved["first"], files + 1
        checkpoint.saved |= {(entry.series, entry.after): (path, entry) for entry in entries}
    if not all_agree(sorted(entry.name for _, entry in checkpoint.saved.values())):
        raise InputError(f"The processes see different files in {folder}. It must be shared.")
    if not files and team().process == 0:
        # A folder that cannot be written should fail before the work, not after it.
        write_file(folder, header, [])
    return checkpoint


def _mismatch(saved: dict[str, Any], now: dict[str, Any], extends: str | None) -> str | None:
    then = saved["identity"]
    reasons = {
        "function": f"was made by {then.get('function')}",
        "data": "was made from other data",
        "precision": f"was computed in {then.get('precision')}",
    }
    for key, reason in reasons.items():
        if then.get(key) != now["identity"][key]:
            return reason
    for name, old in saved["settings"].items():
        new = now["settings"].get(name)
        raised = name == extends and new is not None and new >= (old or 0)
        if new != old and not raised:
            rule = ", which can only be raised" * (name == extends)
            return f"has `{name}` = {old!r}{rule}, and this run has {new!r}"
    return None


def _fingerprint(data: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for values in data:
        digest.update(repr(None if values is None else np.shape(values)).encode())
        if values is not None:
            digest.update(np.ascontiguousarray(values, "<f8").data)
    return digest.hexdigest()


@contextmanager
def _saving_at_the_end(checkpoint: Checkpoint) -> Iterator[None]:
    """SIGTERM becomes an exception, like Ctrl-C. A handler of the user's own is left alone."""
    finishing = False

    def stop(number: int, _: object) -> None:
        repeated = checkpoint.stop is not None
        # Kept as well as raised, since Python drops an exception that falls inside a finaliser.
        checkpoint.stop = (
            KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        )
        if not (repeated or finishing):
            raise checkpoint.stop

    main = threading.current_thread() is threading.main_thread()
    ours = {
        n: usual for n, usual in _DEFAULT_HANDLERS.items() if main and signal.getsignal(n) == usual
    }
    try:
        for number in ours:
            signal.signal(number, stop)
        yield
    finally:
        finishing = True
        try:
            checkpoint.save()
        finally:
            for number, usual in ours.items():
                signal.signal(number, usual)
    if checkpoint.stop:
        raise checkpoint.stop
