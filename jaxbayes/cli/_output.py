"""What a command does once it has read its table: fits, prints and writes."""

import hashlib
import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import jaxbayes
from jaxbayes._errors import InputError
from jaxbayes.cli._cluster import is_writer, wait_for_peers
from jaxbayes.cli._folders import prepare_folder, write_elsewhere, write_outputs
from jaxbayes.cli._options import LONG_RUNS, REPORT, flag, output_options
from jaxbayes.cli._streams import say_error

# Takes a fit and a folder, and gives the report's pictures by their captions.
Writer = Callable[[Any, Path], Mapping[str, bytes]]


def later(function: str, *arguments: Any, **options: Any) -> Callable[..., Any]:
    """Like `partial`, but JAX is not loaded until the call."""
    return lambda *rest, **more: getattr(jaxbayes, function)(*arguments, *rest, **options, **more)


def fit_and_report(
    given: dict[str, Any], outputs: Sequence[str], fit: Callable[..., Any], write: Writer
) -> None:
    """Fit, print the summary, and write the `outputs` if a folder was given, in one process.

    If any of that fails after the fit, it saves what it can, and exits with 1.
    """
    outputs = [*outputs, REPORT]
    if out := given.get("out"):
        prepare_folder(out, outputs, given.get("overwrite", False))
    digest = _digest(Path(given["file"])) if out else None
    result = fit(checkpoint=given.get("checkpoint"), progress=given.get("progress") or None)
    summary, delivered = cache(result.summary), True

    def write_all(folder: Path) -> None:
        from jaxbayes.cli._files import write_text
        from jaxbayes.cli._page import page

        def write_report(pictures: Mapping[str, bytes]) -> None:
            write_text(folder / REPORT, page(summary(), pictures, _repeating(given), digest))

        try:
            pictures = write(result, folder)
        except (OSError, InputError):
            raise
        except Exception:
            # The findings do not depend on a plot.
            write_report({})
            raise
        write_report(pictures)

    if is_writer():
        from jaxbayes.runtime.checkpoint._signals import stopping_on_signals

        as_text = partial(json.dumps, indent=2) if given.get("json") else str
        delivered = print_result(lambda: f"{as_text(summary())}\n", "summary")
        # SIGTERM would otherwise leave the file that was being written.
        with stopping_on_signals(save=lambda: None):
            if out:
                delivered &= write_outputs(out, outputs, write_all)
            elif not delivered:
                write_elsewhere(outputs, write_all)
    wait_for_peers()
    if not delivered:
        raise SystemExit(1)


def print_result(text: Callable[[], str], name: str) -> bool:
    """Whether it reached standard output. A failure is reported and not raised."""
    try:
        print(text(), end="", flush=True)
    except Exception as error:
        reason = getattr(error, "strerror", None) or repr(error)
        say_error(f"Cannot print the {name} to standard output: {reason}.")
        return False
    return True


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
