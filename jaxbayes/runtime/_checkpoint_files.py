"""A checkpoint's numbered files, which never change. docs/saved-fits.md is the contract."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbayes._errors import InputError, warn
from jaxbayes.io._archive import Damaged, Format, damaged, read_archive, write_archive
from jaxbayes.runtime._chunk import Chunk
from jaxbayes.runtime._pieces import Piece
from jaxbayes.runtime._tasks import stack

FORMAT = Format("jaxbayes-checkpoint", 1, "jaxbayes checkpoint")
_NAME = re.compile(r"(\d+)\.checkpoint")


class Entry(NamedTuple):
    """What a header says of one piece. It comes `after` the entry of that name, in one series."""

    name: str
    after: str | None
    series: int
    place: dict[str, Any]
    size: int


def numbered_files(folder: Path) -> dict[int, Path]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"`checkpoint` must name a folder, and {folder} is a file.")
    found = {int(m[1]): path for path in folder.glob("*") if (m := _NAME.fullmatch(path.name))}
    return dict(sorted(found.items()))


def read_headers(folder: Path) -> Iterator[tuple[Path, dict[str, Any], list[Entry]]]:
    """Of the files that are whole, oldest first."""
    for path in numbered_files(folder).values():
        try:
            header = read_archive(path, FORMAT)[0]
            yield path, header, _entries(path, header)
        except Damaged as error:
            warn(f"{error} The run resumes from what was saved before it. It can be deleted.")


def write_file(folder: Path, header: dict[str, Any], pieces: Sequence[tuple[Entry, Piece]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = {}
    for entry, piece in pieces:
        arrays |= _named(entry, Chunk(stack(piece.states), piece.draws(), piece.totals))
    path = folder / f"{max(numbered_files(folder), default=0) + 1:06}.checkpoint"
    write_archive(path, header | {"entries": [e._asdict() for e, _ in pieces]}, arrays, FORMAT)


def read_piece(path: Path, entry: Entry, like: Chunk, chains: int) -> Piece | None:
    """None if it does not hold the arrays of this sampler and this many chains."""
    like = like if entry.place["keep"] else like._replace(draws=None)
    names, arrays = list(_named(entry, like)), read_archive(path, FORMAT, f"{entry.name}/")[1]
    if set(names) != set(arrays) or len(arrays[names[0]]) != chains:
        return None
    state, draws, totals = jax.tree.unflatten(jax.tree.structure(like), map(arrays.get, names))
    states = [jax.tree.map(lambda a, i=i: np.asarray(a[i]), state) for i in range(chains)]
    return Piece(entry.size, states, (draws,) * entry.place["keep"], totals)


def _entries(path: Path, header: dict[str, Any]) -> list[Entry]:
    try:
        if not all(isinstance(header[key], dict) for key in ("identity", "settings", "first")):
            raise TypeError("its header is incomplete")
        return [Entry(**entry) for entry in header["entries"]]
    except (KeyError, TypeError) as error:
        raise damaged(path, error, FORMAT) from error


def _named(entry: Entry, chunk: Chunk) -> dict[str, Any]:
    return {
        f"{entry.name}/{jax.tree_util.keystr(keys, simple=True, separator='/')}": leaf
        for keys, leaf in jax.tree.leaves_with_path(chunk)
    }
