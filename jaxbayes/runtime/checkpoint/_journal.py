"""A checkpoint as a journal of the chain loop.

A fit is a fixed program on the host between its jobs. To resume, that program runs again from the
top, and the chain loop reads its draws from the journal for as long as there are any.
"""

import secrets
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxbayes._errors import InputError
from jaxbayes.runtime._jobs import Chains, Job, Run, Unfinished
from jaxbayes.runtime.checkpoint._files import Entry, read_arrays
from jaxbayes.runtime.checkpoint._folder import CURRENT, Checkpoint
from jaxbayes.runtime.checkpoint._identity import changed_input, summarise_inputs
from jaxbayes.runtime.checkpoint._restore import restore

_INPUTS = "inputs/"
# In the `place` of an unfinished chunk: the steps that each chain has taken of it.
_TAKEN = "taken"


class Journal:
    """Of one job. This one, for a fit with no checkpoint, keeps nothing."""

    def replay(self, before: Chains, most: int) -> Run | None:
        """The saved draws that follow `before`, if there are some and at most `most`."""
        return None

    def begin(
        self, before: Chains, size: int, so_far: Callable[[], Unfinished | None]
    ) -> Unfinished | None:
        """What was saved of the chunk that follows `before`. Until `record`, saves ask `so_far`."""
        return None

    def record(self, before: Chains, run: Run) -> None:
        """Add draws that were just computed."""


def journal_of(series: int, job: Job) -> Journal:
    """In the checkpoint of the fit that is running, if it has one."""
    return _SavedJournal(checkpoint, series, job) if (checkpoint := CURRENT.get()) else Journal()


class _Stale(Exception):
    """Why an entry cannot stand in for the work that it follows."""


class _SavedJournal(Journal):
    """A job's entries among those of its series."""

    def __init__(self, checkpoint: Checkpoint, series: int, job: Job) -> None:
        self._checkpoint, self._series, self._job = checkpoint, series, job
        self._recorded: str | None = None

    def replay(self, before: Chains, most: int) -> Run | None:
        path, entry = self._next()
        if not (path and entry) or _TAKEN in entry.place:
            return None
        if run := self._usable(path, entry, before, most):
            self._checkpoint.last[self._series] = entry.name
        return run

    def begin(
        self, before: Chains, size: int, so_far: Callable[[], Unfinished | None]
    ) -> Unfinished | None:
        def as_entry() -> tuple[Entry, Run] | None:
            if not (found := so_far()):
                return None
            entry = self._entry(before, size)
            return entry._replace(place=entry.place | {_TAKEN: found.steps}), found.run

        self._checkpoint.unfinished[self._series] = as_entry
        path, entry = self._next()
        if not (path and entry and entry.size == size and _TAKEN in entry.place):
            return None
        place = dict(entry.place)
        steps = place.pop(_TAKEN)
        run = self._usable(path, entry._replace(place=place), before, size)
        counts = isinstance(steps, list) and len(steps) == len(before.states)
        if (
            run
            and counts
            and all(isinstance(n, int) and 0 < n <= size * place["thin"] for n in steps)
        ):
            return Unfinished(steps, run)
        return None

    def record(self, before: Chains, run: Run) -> None:
        checkpoint = self._checkpoint
        del checkpoint.unfinished[self._series]
        if self._recorded in checkpoint.unsaved:
            entry, earlier = checkpoint.unsaved[self._recorded]
            longer = earlier.then(run)
            checkpoint.unsaved[entry.name] = entry._replace(size=longer.size), longer
        else:
            entry = self._entry(before, run.size)
            checkpoint.unsaved[entry.name] = entry, run
            self._recorded = checkpoint.last[self._series] = entry.name
        checkpoint.save_if_due(run)

    def _next(self) -> tuple[Path, Entry] | tuple[None, None]:
        """The saved entry that follows the one that this series has reached, and its file."""
        checkpoint = self._checkpoint
        return checkpoint.saved.get((self._series, checkpoint.last[self._series]), (None, None))

    def _entry(self, before: Chains, size: int) -> Entry:
        return Entry(
            name=secrets.token_hex(8),
            after=self._checkpoint.last[self._series],
            series=self._series,
            place=self._place(before),
            size=size,
            algorithm=self._job.sampler.name,
            version=self._job.sampler.version,
            inputs=self._inputs,
        )

    def _usable(self, path: Path, entry: Entry, before: Chains, most: int) -> Run | None:
        """The entry's run, or else None and a warning of why it cannot be used."""
        checkpoint, sampler = self._checkpoint, self._job.sampler
        try:
            run = self._read(path, entry, before, most)
        except _Stale as reason:
            checkpoint.warn_once(f"{reason}, so the rest is computed anew. Its files are kept.")
            return None
        if entry.version < sampler.version:
            checkpoint.warn_once(
                f"was made by version {entry.version} of the sampler {sampler.name}, which is now "
                f"at version {sampler.version}. Its draws are kept, and the run goes on from its "
                "saved states. The result is valid, but is not that of an unbroken run."
            )
        return run

    def _read(self, path: Path, entry: Entry, before: Chains, most: int) -> Run:
        sampler = self._job.sampler
        if entry.algorithm == sampler.name and entry.version > sampler.version:
            raise InputError(
                f"{path} was made by version {entry.version} of the sampler {sampler.name}, and "
                f"this jaxbayes has version {sampler.version}. Upgrade jaxbayes to resume it."
            )
        same_job = entry.algorithm == sampler.name and entry.place == self._place(before)
        if not same_job or entry.size > most:
            raise _Stale("records another course than this run has taken")
        arrays, inputs = read_arrays(path, entry), entry.inputs or {}
        names = [] if entry.inputs is None else [*inputs, *self._inputs]
        if entry.version < sampler.version:
            arrays, inputs = self._migrated(entry.version, arrays, inputs)
            # Inputs that only one of the versions has are the migration's to answer for.
            names = [name for name in inputs if name in self._inputs]
        if changed := changed_input(inputs, self._inputs, names):
            raise _Stale(f"was made with another model or prior ({changed} differs)")
        if (run := restore(self._job, before, entry.size, arrays)) is None:
            raise _Stale(f"holds other arrays than the sampler {sampler.name} has")
        return run

    def _migrated(
        self, version: int, arrays: dict[str, Any], inputs: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        saved = arrays | {_INPUTS + name: summary for name, summary in inputs.items()}
        if (migrated := self._job.sampler.migrate(version, saved)) is None:
            raise _Stale("was made by an earlier release, whose model was another")
        return (
            {name: a for name, a in migrated.items() if not name.startswith(_INPUTS)},
            {n.removeprefix(_INPUTS): a for n, a in migrated.items() if n.startswith(_INPUTS)},
        )

    def _place(self, before: Chains) -> dict[str, Any]:
        return {"step": before.steps, "thin": self._job.thin, "keep": self._job.keep}

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        return summarise_inputs(self._job)
