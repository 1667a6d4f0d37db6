"""Standard output and error, which may be closed or on a full disk. Nothing here imports JAX."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, TextIO

from jaxbayes._printable import printable


class _Tolerant:
    """A stream that drops what it cannot write."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream:
            with suppress(OSError):
                self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self._stream:
            with suppress(OSError):
                self._stream.flush()

    def isatty(self) -> bool:
        return bool(self._stream and self._stream.isatty())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Inside this, a warning or a progress bar that cannot be written does not end the fit."""
    try:
        with redirect_stderr(_Tolerant(sys.stderr)):
            yield
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            _flush_or_discard(stream)


def say(line: str) -> None:
    """On standard error, as one line whatever the names in it hold."""
    print(printable(line), file=sys.stderr)


def say_error(message: object) -> None:
    say(f"jaxbayes: error: {message}")


def _flush_or_discard(stream: TextIO) -> None:
    """Python would try again at exit, complain, and change the exit status to 120."""
    try:
        stream.flush()
    except (OSError, ValueError):
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
