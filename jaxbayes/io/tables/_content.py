"""A file's bytes: decompressed within limits, and in UTF-8 if they are text."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from jaxbayes._errors import InputError
from jaxbayes.io._memory import check_memory

# A compressed file may expand to the first size, or by the factor up to the second size.
_ALWAYS_ALLOWED, _MOST_FACTOR, _MOST_BYTES = 100 * 10**6, 100, 2 * 10**9
# The least memory that reading takes, as a multiple of the file.
_GROWTH = 4
PIECE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Content:
    """Bytes that can be read more than once. They stay on disk unless they are `held`."""

    path: str
    held: bytes | None = None

    def open(self) -> IO[bytes]:
        return Path(self.path).open("rb") if self.held is None else io.BytesIO(self.held)

    def read(self, size: int = -1) -> bytes:
        with self.open() as file:
            return file.read(size)

    def pieces(self, start: int = 0, size: int = PIECE) -> Iterator[bytes]:
        """Whole lines, about `size` bytes at a time."""
        with self.open() as file:
            file.seek(start)
            while piece := file.read(size):
                yield piece + file.readline()

    @property
    def size(self) -> int:
        return Path(self.path).stat().st_size if self.held is None else len(self.held)


def open_content(path: str) -> Content:
    """Of a file, a pipe or standard input, decompressed if it is gzip."""
    if path == "-":
        content = Content(path, sys.stdin.buffer.read())
    else:
        content = Content(path, None if Path(path).is_file() else Path(path).read_bytes())
    if content.read(2) == b"\x1f\x8b":
        try:
            content = _decompressed(content)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}).") from error
    check_size(path, _GROWTH * content.size)
    return content


def check_size(path: str, least_bytes: float) -> None:
    check_memory(least_bytes, f"Reading {path}", "Give fewer rows or columns.")


def check_expansion(content: Content, expanded: int, cure: str) -> None:
    """Refuse a compressed file that holds more than the limit for its size."""
    limit = min(max(_ALWAYS_ALLOWED, _MOST_FACTOR * content.size), _MOST_BYTES)
    if expanded > limit:
        raise InputError(
            f"{content.path} expands to more than {limit / 1e6:,.0f} MB, the limit for a "
            f"compressed file of {content.size / 1e6:,.1f} MB. If it is that large, {cure}."
        )


def in_utf8(content: Content, encoding: str | None) -> tuple[Content, bool]:
    """The text, and whether its encoding is a guess."""
    found = encoding or _wide_encoding(content.read(PIECE)) or "utf-8"
    try:
        if codecs.lookup(found).name in ("utf-8", "utf-8-sig") and _is_utf8(content):
            return content, False
        text, guessed = content.read().decode(found), False
    except UnicodeError as error:
        if encoding:
            line = content.read(getattr(error, "start", 0)).count(b"\n") + 1
            raise InputError(
                f"Line {line} of {content.path} is not in {encoding}. Give another --encoding."
            ) from error
        # Digits are the same in every legacy code page, so a wrong guess can only garble words.
        # Escaping the bytes that this one lacks keeps different words different.
        text, guessed = content.read().decode("cp1252", errors="backslashreplace"), True
    return Content(content.path, text.encode(errors="backslashreplace")), guessed


def _decompressed(content: Content) -> Content:
    """A large one is measured first, so that refusing it takes little memory."""
    kept, size = [], 0
    with content.open() as packed, gzip.open(packed) as file:
        while piece := file.read(PIECE):
            size += len(piece)
            if size <= _ALWAYS_ALLOWED:
                kept.append(piece)
            else:
                # To judge by the part so far refuses the largest file in under a second.
                whole = size * content.size // packed.tell()
                check_expansion(content, whole, "decompress it first")
        if size > _ALWAYS_ALLOWED:
            check_size(content.path, _GROWTH * size)
            kept.clear()
            file.seek(0)
            kept.append(file.read(size))
    return Content(content.path, b"".join(kept))


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the start of the file shows it."""
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    if b"\0" in start and start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return None


def _is_utf8(content: Content) -> bool:
    try:
        return all(piece.isascii() or piece.decode() for piece in content.pieces(size=2**16))
    except UnicodeDecodeError:
        return False
