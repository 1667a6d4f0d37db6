"""Writes a command's files to its folder, or to another if that one fails."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxbayes._errors import InputError
from jaxbayes.cli._streams import say, say_error
from jaxbayes.io._spare_folders import spare_folders

# Writes the files into a folder, each whole or not at all, and the most valuable first.
Write = Callable[[Path], None]


class _Attempt(NamedTuple):
    """The outputs that were `written` to a folder, in so many `files`, before any `error`.

    Those that are `stale` have files that were there before.
    """

    folder: Path
    written: list[str]
    stale: list[str]
    files: int
    error: Exception | None

    @property
    def folder_failed(self) -> bool:
        """Whether another folder might do better. It would not if a plot has failed."""
        return isinstance(self.error, OSError | InputError)


def prepare_folder(folder: Path, outputs: Sequence[str], overwrite: bool) -> None:
    """Fail before the work rather than after it."""
    if not overwrite and (taken := [name for name in outputs if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another --out, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_outputs(folder: Path, outputs: Sequence[str], write: Write) -> bool:
    """Whether all went to `folder`. Standard error is told what failed, and what is where."""
    attempt = _attempt(folder, outputs, write)
    _report(attempt, outputs)
    if attempt.folder_failed:
        write_elsewhere(outputs, write, attempt.files)
    return attempt.error is None


def write_elsewhere(outputs: Sequence[str], write: Write, files_saved: int = 0) -> None:
    """To a new folder, in the first place that takes them all or else the one that takes most."""
    best: _Attempt | None = None
    for folder in spare_folders("results"):
        attempt = _attempt(folder, outputs, write)
        if attempt.error is None or attempt.files > (best.files if best else files_saved):
            best, worse = attempt, best
        else:
            worse = attempt
        if worse:
            shutil.rmtree(worse.folder, ignore_errors=True)
        if not attempt.folder_failed:
            break
    if best:
        _report(best, outputs)
    else:
        more = "Nothing more" if files_saved else "Nothing"
        say_error(f"{more} could be saved in the current, temporary or home folder either.")


def _attempt(folder: Path, outputs: Sequence[str], write: Write) -> _Attempt:
    before, error = _files(folder, outputs), None
    try:
        # It may have been removed during a long fit.
        folder.mkdir(parents=True, exist_ok=True)
        write(folder)
    except Exception as raised:
        error = raised
    after = _files(folder, outputs)
    new, old = ([name for name, *_ in files] for files in (after - before, after & before))
    written = [name for name in outputs if name in new or error is None]
    return _Attempt(folder, written, [n for n in outputs if error and n in old], len(new), error)


def _files(folder: Path, outputs: Sequence[str]) -> set[tuple[str, int, int]]:
    """For each file of each output: the output's name, and what changes when it is replaced."""
    found = set()
    for name in outputs:
        with suppress(OSError):
            path = folder / name
            for status in map(Path.stat, path.iterdir() if path.is_dir() else [path]):
                found.add((name, status.st_ino, status.st_mtime_ns))
    return found


def _report(attempt: _Attempt, outputs: Sequence[str]) -> None:
    folder, written, stale, _, error = attempt
    missing = [name for name in outputs if name not in written]
    if isinstance(error, OSError):
        say_error(f"Cannot write {error.filename or folder}: {error.strerror or error}.")
    elif isinstance(error, InputError):
        say_error(error)
    elif error:
        say_error(f"Cannot make {folder / missing[0] if missing else folder}: {error!r}.")
    if written:
        failed = Path(getattr(error, "filename", None) or folder)
        names = [f"part of {name}" if failed.parent == folder / name else name for name in written]
        say(f"Wrote {', '.join(names)} to {folder}")
    if stale:
        say(f"Left from an earlier run in {folder}: {', '.join(stale)}")
