"""Commands declare their options once, for flags and config keys, and share the output ones."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxbayes._errors import InputError
from jaxbayes.cli._cluster import is_writer, wait_for_peers


class Option(NamedTuple):
    """`kind` is str, int, bool, Path, or list for values between commas."""

    help: str
    kind: type = str
    metavar: str | None = None
    choices: Sequence[str] | None = None


class Command(NamedTuple):
    """`run` gets `file`, and only those options that were given."""

    about: str
    groups: dict[str, dict[str, Option]]
    run: Callable[[dict[str, Any]], None]

    @property
    def all_groups(self) -> dict[str, dict[str, Option]]:
        return self.groups | LONG_RUNS

    @property
    def options(self) -> dict[str, Option]:
        return {
            name: option for group in self.all_groups.values() for name, option in group.items()
        }


FILE = Option("a CSV or TSV file, gzipped or not; - for standard input", Path)
DECIMAL = Option("the decimal mark", metavar="MARK", choices=[".", ","])
SEED = Option("the same seed gives the same fit", int)
LONG_RUNS = {
    "long runs and clusters": {
        "checkpoint": Option("save the run here as it goes, and resume from it", Path, "DIR"),
        "cluster": Option("slurm under srun, or the HOST:PORT of process 0", metavar="WHERE"),
        "processes": Option("how many share the fit, with --cluster HOST:PORT", int, "N"),
        "process": Option("which of them this is, from 0", int, "I"),
    }
}


def output_options(written: str) -> dict[str, Option]:
    return {
        "out": Option(f"write {written} here", Path, "DIR"),
        "overwrite": Option("replace an earlier result", bool),
        "json": Option("print the summary as JSON", bool),
    }


def add_flags(parser: argparse.ArgumentParser, groups: dict[str, dict[str, Option]]) -> None:
    for title, options in groups.items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            reading: dict[str, Any] = {"action": "store_true"}
            if option.kind is not bool:
                read = split_commas if option.kind is list else option.kind
                reading = {"type": read, "metavar": option.metavar, "choices": option.choices}
            # No defaults here, so that the Python functions alone hold them.
            flag = f"--{name.replace('_', '-')}"
            group.add_argument(flag, help=option.help, default=argparse.SUPPRESS, **reading)


def split_commas(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def fit_and_report(
    given: dict[str, Any],
    outputs: Sequence[str],
    fit: Callable[..., Any],
    write: Callable[[Any, Path], None],
) -> None:
    """Fit, write the `outputs` if a folder was given, and print the summary, in one process."""
    if out := given.get("out"):
        _prepare_folder(out, outputs, given.get("overwrite", False))
    result = fit(checkpoint=given.get("checkpoint"))
    if is_writer():
        if out:
            write(result, out)
            print(f"Wrote {', '.join(outputs)} to {out}", file=sys.stderr)
        print(json.dumps(result.summary(), indent=2) if given.get("json") else result.summary())
    wait_for_peers()


def _prepare_folder(folder: Path, outputs: Sequence[str], overwrite: bool) -> None:
    """Fail before the fit rather than after it."""
    if not overwrite and (taken := [name for name in outputs if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another --out, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
