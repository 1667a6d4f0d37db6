"""A checkpoint's numbered files, which never change. docs/saved-fits.md is the contract."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes._errors import InputError, warn
from jaxbayes.io._archive import Damaged, Format, damaged, read_archive, sync_folder, write_archive
from jaxbayes.runtime._advance import Output
from jaxbayes.runtime._jobs import Run
from jaxbayes.runtime._trees import stack
from jaxbayes.runtime.checkpoint._migrations import arrays_of_format_1, entries_of_format_1

FORMAT = Format("jaxbayes-checkpoint", 3, "jaxbayes checkpoint")
_NAME = re.compile(r"(\d+)\.checkpoint")


class Entry(NamedTuple):
    """What a header says of some consecutive draws of one job.

    Attributes:
        name, after, series: It follows the entry named `after`, among those of one data set.
        place, size: Its first `step`, its `thin`, whether to `keep` draws, and their number.
            An unfinished chunk also has the steps `taken` by each chain, and nothing follows it.
        algorithm, version: The sampler's `name` and `version`.
        inputs: A summary of the sampler's settings and problem. Format 1 recorded none.
    """

    name: str
    after: str | None
    series: int
    place: dict[str, Any]
    size: int
    algorithm: str
    version: int
    inputs: dict[str, Any] | None


def read_headers(folder: Path) -> Iterator[tuple[Path, dict[str, Any], list[Entry]]]:
    """Of the files that are whole, oldest first."""
    for path in _numbered_files(folder).values():
        try:
            header, arrays = read_archive(path, FORMAT)
            yield path, header, _entries(path, header, list(arrays))
        except Damaged as error:
            warn(f"{error} The run resumes from what was saved before it. It can be deleted.")


def read_arrays(path: Path, entry: Entry) -> dict[str, np.ndarray]:
    """An entry's `state/...`, `draws/...` and `totals/...`, named as in the present format."""
    header, found = read_archive(path, FORMAT, prefix := f"{entry.name}/")
    arrays = {name.removeprefix(prefix): array for name, array in found.items()}
    return arrays_of_format_1(entry.algorithm, arrays) if header["format_version"] == 1 else arrays


def write_file(
    folder: Path,
    header: dict[str, Any],
    runs: Sequence[tuple[Entry, Run]],
    follows: Path | None = None,
) -> Path:
    """Add the next numbered file: after those of its folder, or of the one that it `follows`."""
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        sync_folder(folder.parent)
    arrays: dict[str, Any] = {}
    for entry, run in runs:
        arrays |= by_path({entry.name: Output(stack(run.chains.states), run.draws, run.totals)})
    path = folder / f"{max(_numbered_files(follows or folder), default=0) + 1:06}.checkpoint"
    write_archive(path, header | {"entries": [e._asdict() for e, _ in runs]}, arrays, FORMAT)
    return path


def by_path(tree: PyTree) -> dict[str, Any]:
    """The leaves in order, under names such as `state/features/count`."""
    return {
        jax.tree_util.keystr(keys, simple=True, separator="/"): leaf
        for keys, leaf in jax.tree.leaves_with_path(tree)
    }


def _numbered_files(folder: Path) -> dict[int, Path]:
    """By number, in order."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"`checkpoint` must name a folder, and {folder} is a file.")
    found = {int(m[1]): path for path in folder.glob("*") if (m := _NAME.fullmatch(path.name))}
    return dict(sorted(found.items()))


def _entries(path: Path, header: dict[str, Any], array_names: list[str]) -> list[Entry]:
    """Those of a header of any format. A malformed one raises `Damaged`."""
    try:
        if not all(isinstance(header[key], dict) for key in ("identity", "settings", "first")):
            raise TypeError("its header is incomplete")
        old = header["format_version"] == 1
        listed = entries_of_format_1(header, array_names) if old else header["entries"]
        entries = [Entry(**entry) for entry in listed]
        if not all(map(_is_well_formed, entries)):
            raise TypeError("an entry of its header is malformed")
    except (KeyError, TypeError) as error:
        raise damaged(path, error, FORMAT) from error
    return entries


def _is_well_formed(entry: Entry) -> bool:
    counts = all(isinstance(n, int) and n > 0 for n in (entry.size, entry.version))
    mappings = isinstance(entry.place, dict) and isinstance(entry.inputs, dict | None)
    return counts and mappings and isinstance(entry.name, str)
