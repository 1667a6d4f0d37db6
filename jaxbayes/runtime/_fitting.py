"""What surrounds every fit: its checkpoint, the signals that stop it, and its other processes."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from jaxbayes._errors import InputError
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import explaining_exhaustion
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime.checkpoint._folder import CURRENT, open_checkpoint
from jaxbayes.runtime.checkpoint._identity import fingerprint
from jaxbayes.runtime.checkpoint._signals import stopping_on_signals
from jaxbayes.runtime.placement._cluster import all_agree, process_group
from jaxbayes.runtime.placement._workers import while_waiting

# The options of any family that a device's memory grows with.
_SIZES = "chains", "restarts", "particles", "max_features", "max_components", "max_experts"


@contextmanager
def fitting(
    function: str,
    data: Iterable[Any],
    settings: dict[str, Any],
    folder: PathLike | None,
    extends: str | None = None,
    implied: dict[str, Any] | None = None,
) -> Iterator[None]:
    """Inside this, the chain loop resumes from the checkpoint in `folder`, and adds to it.

    Matrix products have full precision, and a device that runs out of memory is explained.

    Args:
        data: The user's arrays, or None for one that was not given.
        extends: The setting that may be raised, to make a finished run longer.
        implied: For each setting that older checkpoints lack, the value that they ran with.
    """
    check_not_forked()
    if not isinstance(folder, str | os.PathLike | None) or folder == "":
        raise InputError(f"`checkpoint` must be the path of a folder; got {folder!r}.")
    sizes = " or ".join(f"`{name}`" for name in _SIZES if name in settings)
    with (
        explaining_exhaustion(
            f"Lower {sizes}, or give fewer data." if sizes else "Give fewer data."
        ),
        jax.default_matmul_precision("highest"),
        _resuming(function, data, settings, folder, extends, implied or {}),
    ):
        yield


@contextmanager
def _resuming(
    function: str,
    data: Iterable[Any],
    settings: dict[str, Any],
    folder: PathLike | None,
    extends: str | None,
    implied: dict[str, Any],
) -> Iterator[None]:
    """Check that the processes agree, open any checkpoint, and save it however the fit ends."""
    if folder is None and process_group().processes == 1:
        with stopping_on_signals():
            yield
        return
    precision = jax.dtypes.canonicalize_dtype(float).name
    identity = {"function": function, "data": fingerprint(data), "precision": precision}
    header = {"identity": identity, "settings": settings, "first": {}}
    if not all_agree([header, folder is None]):
        raise InputError("The processes have different data or settings. Give all the same.")
    if folder is None:
        with stopping_on_signals():
            yield
        return
    checkpoint = open_checkpoint(Path(folder).expanduser().absolute(), header, extends, implied)
    token = CURRENT.set(checkpoint)
    try:
        with stopping_on_signals(checkpoint.close), while_waiting(checkpoint.save_if_due):
            yield
            checkpoint.finished = True
    finally:
        CURRENT.reset(token)
