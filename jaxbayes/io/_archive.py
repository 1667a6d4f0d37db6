"""The container of saved files: a zip of `header.json` and `.npy` arrays, with no pickle."""

import json
import os
import secrets
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.io import _members
from jaxbayes.io._memory import check_memory

PathLike = str | os.PathLike[str]

# Draws and measurements hardly compress. A small fit may expand by any amount.
_MOST_RATIO, _SMALL_ARRAYS = 200, 250 * 10**6


class Format(NamedTuple):
    """A kind of file: its `name` in headers, the newest `version`, and what messages call it."""

    name: str
    version: int
    in_words: str


class Damaged(InputError):
    """A file that no release could open."""


FIT = Format("jaxbayes-fit", 2, "saved jaxbayes fit")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk.

    An `OSError` names `path`.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Give the name of a file.")
    partial = target.with_name(f".jaxbayes-{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def sync_folder(folder: Path) -> None:
    """Put its list of names on disk, without which a power cut could undo a rename.

    Windows cannot open a folder, and some network file systems cannot sync one.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], kind: Format = FIT
) -> None:
    """The whole file or none of it. The header gains the format's name and version."""
    header = {"format": kind.name, "format_version": kind.version, **header}
    if kind == FIT:
        # Many of a fit's arrays are optional, so nothing else would show that one was lost.
        header["arrays"] = list(arrays)
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_members.HEADER, json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


class Archive:
    """An open file: its `header`, and the `layouts` of its arrays, which are not yet read."""

    def __init__(self, path: PathLike, file: IO[bytes], kind: Format) -> None:
        self._path, self._bytes = path, file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        _members.check_directory(self._zip, self._bytes)
        self.header: dict[str, Any] = _members.read_header(self._zip)
        _check_version(path, self.header, kind)
        self.layouts = {
            name.removesuffix(".npy"): _members.read_layout(self._zip, name)
            for name in self._zip.namelist()
            if name.endswith(".npy")
        }
        listed = set(self.header.get("arrays", self.layouts))
        if lost := listed - self.layouts.keys():
            raise ValueError(f"its array {min(lost)} is missing")
        if strays := self.layouts.keys() - listed:
            raise ValueError(f"it has an unknown array, {min(strays)}")

    def check_expansion(self, repetitive: Collection[str] = ()) -> None:
        """Refuse arrays that are far larger than the file, but for those that may well be."""
        total = sum(a.nbytes for name, a in self.layouts.items() if name not in repetitive)
        if total > max(_SMALL_ARRAYS, _MOST_RATIO * self._bytes):
            raise ValueError(
                f"it expands from {self._bytes:,} bytes to {total:,}, which is too large"
            )

    def read(self, prefix: str = "") -> dict[str, np.ndarray]:
        """The arrays whose names start with `prefix`."""
        names = [name for name in self.layouts if name.startswith(prefix)]
        total = sum(self.layouts[name].nbytes for name in names)
        check_memory(total, f"Opening {self._path}", "Open it where there is more.")
        return {name: _members.read_array(self._zip, f"{name}.npy") for name in names}


@contextmanager
def open_archive(path: PathLike, kind: Format = FIT) -> Iterator[Archive]:
    """Inside this, whatever goes wrong is put down to the file, and raises an `InputError`."""
    with Path(path).expanduser().open("rb") as file:
        try:
            yield Archive(path, file, kind)
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(f"There is not enough memory to open {path}.") from error
        # The readers of zip, JSON and NumPy raise a dozen kinds of error between them.
        except Exception as error:
            raise damaged(path, error, kind) from error


def read_archive(
    path: PathLike, kind: Format = FIT, prefix: str = ""
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and the arrays whose names start with `prefix`."""
    with open_archive(path, kind) as archive:
        return archive.header, archive.read(prefix)


def damaged(path: PathLike, cause: object, kind: Format = FIT) -> Damaged:
    """The error to raise for a file that cannot be read."""
    reason = f"{cause!s:.200}" or type(cause).__name__
    return Damaged(f"{path} is not a {kind.in_words}, or it is damaged ({reason}).")


def _check_version(path: PathLike, header: Any, kind: Format) -> None:
    """Refuse another format, or a newer version than this release knows."""
    if not isinstance(header, dict) or header.get("format") != kind.name:
        raise damaged(path, "its header is of another format", kind)
    version = header.get("format_version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no format version", kind)
    if version > kind.version:
        raise InputError(
            f"{path} has format version {version}, and this jaxbayes reads up to "
            f"{kind.version}. Upgrade jaxbayes to open it."
        )
