"""Commands declare their options once, for flags and config keys."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxbayes._errors import InputError, check_choice

REPORT = "report.html"


class Option(NamedTuple):
    """`kind` is str, int, float, bool, Path, or list for values between commas.

    A list of `pairs`, each NAME=VALUE, may be a table in a config.
    """

    help: str
    kind: type = str
    metavar: str | None = None
    choices: Sequence[str] | None = None
    least: int = 1
    pairs: bool = False


class Command(NamedTuple):
    """`run` gets `command`, `file`, and only those options that were given.

    Attributes:
        has_long_runs: Whether it can save a checkpoint, and share its work among processes.
    """

    about: str
    groups: dict[str, dict[str, Option]]
    run: Callable[[dict[str, Any]], None]
    has_long_runs: bool = True

    @property
    def all_groups(self) -> dict[str, dict[str, Option]]:
        return self.groups | (LONG_RUNS if self.has_long_runs else {"long runs": _PROGRESS})

    @property
    def options(self) -> dict[str, Option]:
        return {
            name: option for group in self.all_groups.values() for name, option in group.items()
        }


FILE = Option("a CSV, TSV, .xlsx or Parquet file, gzipped or not; - for standard input", Path)
READING = {
    "decimal": Option("the decimal mark", metavar="MARK", choices=[".", ","]),
    "delimiter": Option("one character, or tab or space (default: found)", metavar="MARK"),
    "encoding": Option("of the text, as in shift_jis (default: found)", metavar="NAME"),
    "header": Option("the line that names the columns, or none (default: found)", metavar="LINE"),
    "sheet": Option("of a workbook (default: the first with numbers)", metavar="NAME"),
}
DATE_FORMAT = Option("the form of x, as in %%d/%%m/%%Y, or excel for serials", metavar="FORMAT")
MISSING = Option(
    "a missing predictor is an error (default), or else drop its row", choices=["error", "drop"]
)
SEED = Option("the same seed gives the same fit", int, least=0)
BY = Option("fit each group of rows that this column names", metavar="COL")
MAX_MEGABYTES = Option("working memory for the fits that go together under --by", int, "MB")
MODEL_FILE = {
    "model": Option("the Python file of your NumPyro model, which is run", Path, "FILE"),
    "function": Option("the model's name in that file (default: model)", metavar="NAME"),
    "columns": Option(
        "for arguments that are not named as columns are; COL+COL is a matrix",
        list,
        "ARG=COL,...",
        pairs=True,
    ),
    "arguments": Option("constants to pass to the model", list, "ARG=VALUE,...", pairs=True),
}
_PROGRESS = {
    "progress": Option("show progress on standard error even if it is not a terminal", bool)
}
LONG_RUNS = {
    "long runs and clusters": {
        "checkpoint": Option("save the run here as it goes, and resume from it", Path, "DIR"),
        **_PROGRESS,
        "cluster": Option("slurm under srun, or the HOST:PORT of process 0", metavar="WHERE"),
        "processes": Option("how many share the fit, with --cluster HOST:PORT", int, "N"),
        "process": Option("which of them this is, from 0", int, "I", least=0),
    }
}


def output_options(written: str) -> dict[str, Option]:
    """--out, --overwrite and --json. `written` names the files, for the help."""
    return {
        "out": Option(f"write {written} here", Path, "DIR"),
        "overwrite": Option("replace an earlier result", bool),
        "json": Option("print the summary as JSON", bool),
    }


def add_flags(parser: argparse.ArgumentParser, groups: dict[str, dict[str, Option]]) -> None:
    """A section of the help for each group of options."""
    for title, options in groups.items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            reading: dict[str, Any] = {"action": "store_true"}
            if option.kind is not bool:
                read = split_commas if option.kind is list else option.kind
                reading = {"type": read, "metavar": option.metavar}
            # No defaults here, so that the Python functions alone hold them.
            group.add_argument(flag(name), help=option.help, default=argparse.SUPPRESS, **reading)


def split_commas(text: str) -> list[str]:
    """But not those within brackets, as in bounds=(0,1), or within a value's quotes."""
    parts = text.split(",")
    entries: list[str] = []
    for part in parts:
        entries.append(f"{entries.pop()},{part}" if entries and _is_open(entries[-1]) else part)
    return [entry.strip() for entry in (parts if _is_open(entries[-1]) else entries)]


def _is_open(entry: str) -> bool:
    value = entry.partition("=")[2].strip()
    if value.startswith(("'", '"')):
        return len(value) == 1 or value[-1] != value[0]
    return sum(map(entry.count, "([{")) > sum(map(entry.count, ")]}"))


def flag(name: str) -> str:
    """The flag of a Python keyword, as --noise-sd for noise_sd."""
    return f"--{name.replace('_', '-')}"


def check_values(given: dict[str, Any], options: dict[str, Option]) -> None:
    """The mistakes that can be named without loading JAX. The Python functions check the rest."""
    for name in [name for name in given if name in options]:
        if choices := options[name].choices:
            check_choice(flag(name), given[name], choices)
        elif options[name].kind is int and given[name] < (least := options[name].least):
            raise InputError(f"{flag(name)} must be at least {least}; got {given[name]}.")


def fit_options(given: dict[str, Any], options: dict[str, Option]) -> dict[str, Any]:
    """Those of a command's options that were given, as keywords for its fit."""
    if "max_megabytes" in given and "by" not in given:
        raise InputError("--max-megabytes needs --by.")
    return {name: value for name, value in given.items() if name in options}


def in_flags(message: object) -> str:
    """Advice is given in terms of Python keywords; here it needs flags."""
    keywords = (
        "noise|likelihood|levels|support|method|strategy|start|missing|error|error_variance|bound"
    )
    text = re.sub(rf"\b({keywords})='([\w+-]+)'", r"`\1` \2", str(message))
    return re.sub(r"`(\w+)`", lambda name: flag(name[1]), text)
