"""An open checkpoint: what its folder holds, and what is still to be written there."""

import time
from collections import defaultdict
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbayes._errors import InputError, warn
from jaxbayes.runtime._jobs import Run
from jaxbayes.runtime.checkpoint._files import Entry, read_headers, write_file
from jaxbayes.runtime.checkpoint._identity import mismatch
from jaxbayes.runtime.placement._cluster import all_agree, process_group

# Saves come after a tenth of the time run so far, so that a long run leaves few files.
LEAST_SECONDS, MOST_SECONDS, SHARE_OF_RUN = 2.0, 600.0, 0.1
MOST_UNSAVED_BYTES = 2**26

CURRENT: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)


class Checkpoint:
    """The journals of all of a fit's series.

    Attributes:
        saved: Maps a series and an entry's name to the newest entry that follows it, and its file.
        last: The name of the entry that each series has reached.
        unsaved: The entries that were computed since the last save, by name.
        stop: What a signal has asked to be raised.
    """

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self.folder, self.header = folder, header
        self.saved: dict[tuple[int, str | None], tuple[Path, Entry]] = {}
        self.last: dict[int, str | None] = defaultdict(lambda: None)
        self.unsaved: dict[str, tuple[Entry, Run]] = {}
        self.stop: BaseException | None = None
        self._began = self._tried = time.monotonic()
        self._bytes, self._failing, self._said = 0, False, set[str]()

    def save(self) -> None:
        """A failure costs nothing yet: the entries stay in memory for the next try."""
        try:
            if self.unsaved and process_group().process == 0:
                write_file(self.folder, self.header, list(self.unsaved.values()))
        except OSError as error:
            if not self._failing:
                warn(
                    f"The checkpoint in {self.folder} could not be written "
                    f"({error.strerror or error}). What it held before is safe."
                )
            self._failing = True
        else:
            self.unsaved, self._failing = {}, False
        self._tried, self._bytes = time.monotonic(), 0

    def save_if_due(self, added: Run) -> None:
        """Save if enough time has passed, or enough draws have gathered."""
        if self.stop:
            raise self.stop
        self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(added.parts))
        now = time.monotonic()
        interval = np.clip(SHARE_OF_RUN * (now - self._began), LEAST_SECONDS, MOST_SECONDS)
        if now - self._tried >= interval or self._bytes > MOST_UNSAVED_BYTES:
            self.save()

    def warn_once(self, message: str) -> None:
        """However many series and entries it holds for."""
        if message not in self._said:
            self._said.add(message)
            warn(f"The checkpoint in {self.folder} {message}")


def open_checkpoint(
    folder: Path, header: dict[str, Any], extends: str | None, implied: dict[str, Any]
) -> Checkpoint:
    """Read the headers in a folder, or begin it. One that another fit made is refused."""
    checkpoint, files = Checkpoint(folder, header), 0
    for path, saved, entries in read_headers(folder):
        if reason := mismatch(saved, header, extends, implied):
            raise InputError(
                f"The checkpoint in {folder} {reason}. Name another `checkpoint`, or delete it."
            )
        header["first"], files = saved["first"], files + 1
        checkpoint.saved |= {(entry.series, entry.after): (path, entry) for entry in entries}
    if not all_agree(sorted(entry.name for _, entry in checkpoint.saved.values())):
        raise InputError(f"The processes see different files in {folder}. It must be shared.")
    if not files and process_group().process == 0:
        # A folder that cannot be written should fail before the work, not after it.
        write_file(folder, header, [])
    return checkpoint


def at_first(name: str, value: int) -> int:
    """The value that this had when the checkpoint was begun, for choices that must not change."""
    checkpoint = CURRENT.get()
    return checkpoint.header["first"].setdefault(name, value) if checkpoint else value
