"""Checkpoints, as a journal of the chain loop.

A fit is a fixed program on the host between its jobs. To resume, that program runs again from the
top, and the chain loop reads its pieces from the journal for as long as there are any.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Sequence
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes._errors import warn
from jaxbayes.runtime._checkpoint_files import Entry, read_piece, write_file
from jaxbayes.runtime._chunk import Chunk, Sampler, Stretch, advance
from jaxbayes.runtime._cluster import team
from jaxbayes.runtime._pieces import Piece

# Saves come after a tenth of the time run so far, so that a long run leaves few files.
LEAST_SECONDS, MOST_SECONDS, SHARE_OF_RUN = 2.0, 600.0, 0.1
MOST_UNSAVED_BYTES = 2**26

CURRENT: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)


class Journal:
    """The pieces of one series in order. This one keeps none."""

    def replay(
        self, place: dict[str, Any], most: int, sampler: Sampler, problem: PyTree, states: Sequence
    ) -> Piece | None:
        """The next saved piece, if it starts at `place` and has at most `most` draws."""
        return None

    def record(self, place: dict[str, Any], piece: Piece, same_job: bool) -> None:
        """Add a piece that was just computed."""


class Checkpoint:
    """An open folder. `saved` maps a series and an entry to the newest entry that follows it."""

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self.folder, self.header = folder, header
        self.saved: dict[tuple[int, str | None], tuple[Path, Entry]] = {}
        self.last: dict[int, str | None] = defaultdict(lambda: None)
        self.unsaved: dict[str, tuple[Entry, Piece]] = {}
        self.stop: BaseException | None = None
        self._structures: dict[Any, Chunk] = {}
        self._began = self._tried = time.monotonic()
        self._bytes, self._failing = 0, False

    def save(self) -> None:
        """A failure costs nothing yet: the pieces stay in memory for the next try."""
        try:
            if self.unsaved and team().process == 0:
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

    def save_if_due(self, piece: Piece) -> None:
        if self.stop:
            raise self.stop
        self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(piece.kept))
        now = time.monotonic()
        interval = np.clip(SHARE_OF_RUN * (now - self._began), LEAST_SECONDS, MOST_SECONDS)
        if now - self._tried >= interval or self._bytes > MOST_UNSAVED_BYTES:
            self.save()

    def structure(self, sampler: Sampler, problem: PyTree, state: PyTree) -> Chunk:
        """Of a sampler's chunks. Tracing finds it, and nothing is compiled."""
        key = sampler, jax.tree.structure((problem, state))
        if key not in self._structures:
            trace = partial(advance, sampler)
            self._structures[key] = jax.eval_shape(trace, problem, Stretch(0, 0, 1, 1), 0, state)
        return self._structures[key]


class SavedJournal(Journal):
    def __init__(self, checkpoint: Checkpoint, series: int) -> None:
        self._checkpoint, self._series = checkpoint, series

    def replay(
        self, place: dict[str, Any], most: int, sampler: Sampler, problem: PyTree, states: Sequence
    ) -> Piece | None:
        checkpoint = self._checkpoint
        if not (found := checkpoint.saved.get((self._series, checkpoint.last[self._series]))):
            return None
        path, entry = found
        like = checkpoint.structure(sampler, problem, states[0])
        fits = entry.place == place and entry.size <= most
        if fits and (piece := read_piece(path, entry, like, len(states))):
            checkpoint.last[self._series] = entry.name
            return piece
        warn(f"The run has taken another course than {path} records, so it computes the rest anew.")
        return None

    def record(self, place: dict[str, Any], piece: Piece, same_job: bool) -> None:
        checkpoint = self._checkpoint
        if same_job and (last := checkpoint.last[self._series]) in checkpoint.unsaved:
            entry, earlier = checkpoint.unsaved[last]
            checkpoint.unsaved[last] = (
                entry._replace(size=entry.size + piece.size),
                earlier.then(piece),
            )
        else:
            name = secrets.token_hex(8)
            entry = Entry(name, checkpoint.last[self._series], self._series, place, piece.size)
            checkpoint.unsaved[name], checkpoint.last[self._series] = (entry, piece), name
        checkpoint.save_if_due(piece)


def journal_of(series: int) -> Journal:
    return SavedJournal(checkpoint, series) if (checkpoint := CURRENT.get()) else Journal()


def at_first(name: str, value: int) -> int:
    """The value that this had when the checkpoint was begun, for choices that must not change."""
    checkpoint = CURRENT.get()
    return checkpoint.header["first"].setdefault(name, value) if checkpoint else value
