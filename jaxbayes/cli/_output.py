"""What a command does once it has read its table: fits, writes and prints."""

import hashlib
import json
import shlex
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxbayes
from jaxbayes._errors import InputError
from jaxbayes.cli._cluster import is_writer, wait_for_peers
from jaxbayes.cli._options import LONG_RUNS, REPORT, flag, output_options

# Takes a fit and a folder, and gives the report's pictures by their captions.
Writer = Callable[[Any, Path], Mapping[str, bytes]]


def later(function: str, *arguments: Any, **options: Any) -> Callable[..., Any]:
    """Like `partial`, but JAX is not loaded until the call."""
    return lambda **more: getattr(jaxbayes, function)(*arguments, **options, **more)


def fit_and_report(
    given: dict[str, Any], outputs: Sequence[str], fit: Callable[..., Any], write: Writer
) -> None:
    """Fit, write the `outputs` if a folder was given, and print the summary, in one process."""
    if out := given.get("out"):
        prepare_folder(out, [*outputs, REPORT], given.get("overwrite", False))
    digest = _digest(Path(given["file"])) if out else None
    result = fit(checkpoint=given.get("checkpoint"))
    if is_writer():
        summary = result.summary()
        if out:
            from jaxbayes.cli._files import write_text
            from jaxbayes.cli._page import page

            write_text(out / REPORT, page(summary, write(result, out), _repeating(given), digest))
            print(f"Wrote {', '.join([*outputs, REPORT])} to {out}", file=sys.stderr)
        print(json.dumps(summary, indent=2) if given.get("json") else summary)
    wait_for_peers()


def prepare_folder(folder: Path, outputs: Sequence[str], overwrite: bool) -> None:
    """Fail before the work rather than after it."""
    if not overwrite and (taken := [name for name in outputs if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another --out, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _digest(path: Path) -> str | None:
    """None for a pipe, which cannot be read twice."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _repeating(given: dict[str, Any]) -> str:
    """The command line, less the flags that do not bear on the result."""
    left_out = {"command", "file", *output_options(""), *next(iter(LONG_RUNS.values()))}
    words = ["jaxbayes", given["command"], str(given["file"])]
    for name, value in given.items():
        if name not in left_out and value is not False:
            text = ",".join(value) if isinstance(value, list) else value
            words.append(flag(name) if value is True else f"{flag(name)}={text}")
    return shlex.join(words)
