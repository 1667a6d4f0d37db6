"""The container of saved files: a zip of `header.json` and `.npy` arrays, with no pickle."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxbayes._errors import InputError

PathLike = str | os.PathLike[str]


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
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], kind: Format = FIT
) -> None:
    """The whole file or none of it. The header gains the format's name and version."""
    header = {"format": kind.name, "format_version": kind.version, **header}
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: PathLike, kind: Format = FIT, prefix: str = ""
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and the arrays whose names start with `prefix`."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                _check_version(path, header, kind)
                return header, {
                    name.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(name), allow_pickle=False
                    )
                    for name in archive.namelist()
                    if name.endswith(".npy") and name.startswith(prefix)
                }
        except InputError:
            raise
        except _DAMAGE as error:
            raise damaged(path, error, kind) from error


def damaged(path: PathLike, cause: object, kind: Format = FIT) -> Damaged:
    """The error to raise for a file that cannot be read."""
    return Damaged(f"{path} is not a {kind.in_words}, or it is damaged ({cause}).")


_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError


def _check_version(path: PathLike, header: Any, kind: Format) -> None:
    """Refuse another format, or a newer version than this release knows."""
    if not isinstance(header, dict) or header.get("format") != kind.name:
        raise damaged(path, "its header is of another format", kind)
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise damaged(path, "it has no format version", kind)
    if version > kind.version:
        raise InputError(
            f"{path} has format version {version}, and this jaxbayes reads up to "
            f"{kind.version}. Upgrade jaxbayes to open it."
        )
