"""Reads a zip's members without trusting what they say of their size. Faults are `ValueError`s."""

import io
import json
import math
import zipfile
from typing import Any, NamedTuple

import numpy as np

HEADER = "header.json"
# Deflate can do no better than this.
_BEST_RATIO = 1032
# A header of a million names expands about 20-fold. A small one may expand by any amount.
_MOST_HEADER_RATIO, _SMALL_HEADER = 200, 16 * 10**6
_DEEPEST_HEADER = 32
# NumPy refuses a longer description of an array, but only once it has read it all.
_NPY_HEADER_BYTES = 10_012


class Layout(NamedTuple):
    """What is known of an array before it is read."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def check_directory(archive: zipfile.ZipFile, file_bytes: int) -> None:
    """The zip's list of members has no checksum of its own."""
    members = archive.infolist()
    if len({member.filename for member in members}) < len(members):
        raise ValueError("two of its members have one name")
    if sum(member.compress_size for member in members) > file_bytes:
        raise ValueError("its members claim more bytes than it has")
    for member in members:
        # One wrong length makes the entries that follow pass for a comment on this one.
        if b"PK\x01\x02" in member.extra + member.comment:
            raise ValueError("its list of members is broken")
        # The other methods expand without a bound, however little is asked of them.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is compressed by an unknown method")
        if member.file_size > _BEST_RATIO * member.compress_size:
            raise ValueError(f"{member.filename} claims more bytes than it can hold")
        # Opening a member compares its two copies of its name.
        archive.open(member).close()


def read_header(archive: zipfile.ZipFile) -> Any:
    """Any JSON value."""
    member = archive.getinfo(HEADER)
    if member.file_size > max(_SMALL_HEADER, _MOST_HEADER_RATIO * member.compress_size):
        raise ValueError(
            f"its header expands from {member.compress_size:,} bytes to {member.file_size:,}, "
            "which is too large"
        )
    with archive.open(member) as file:
        text = file.read(member.file_size)
    try:
        header = json.loads(text)
    except RecursionError:
        raise ValueError("its header is nested too deeply") from None
    _check_depth(header)
    return header


def read_layout(archive: zipfile.ZipFile, name: str) -> Layout:
    """Of a `.npy` member, which must hold just as many bytes as that needs."""
    with archive.open(name) as file:
        start = io.BytesIO(file.read(_NPY_HEADER_BYTES))
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(start)
    if dtype.hasobject:
        raise ValueError(f"{name} is a pickle, and arrays are read with allow_pickle=False")
    layout, held = Layout(shape, dtype), archive.getinfo(name).file_size - start.tell()
    if layout.nbytes != held or min(shape, default=0) < 0:
        raise ValueError(f"{name} claims the shape {shape} of {dtype}, but holds {held:,} bytes")
    return layout


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Its layout must have been read. The last byte is then reached, and the checksum tested."""
    with archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _check_depth(header: Any) -> None:
    """What JSON's reader can follow may still be too deep to copy or to print."""
    level = [header]
    for _ in range(_DEEPEST_HEADER):
        inner = (
            a.values() if isinstance(a, dict) else a for a in level if isinstance(a, dict | list)
        )
        if not (level := [value for values in inner for value in values]):
            return
    raise ValueError("its header is nested too deeply")
