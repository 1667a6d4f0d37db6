"""Parses the command line and reports failures. Nothing here imports JAX."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from jaxbayes import __version__
from jaxbayes._errors import FitWarning, InputError, MissingGlyphsWarning
from jaxbayes._limits import LIMITS, check_count
from jaxbayes._printable import printable
from jaxbayes.cli._cache import is_cache_trouble, use_compilation_cache
from jaxbayes.cli._cluster import has_peers, join_if_asked, leave_at_once
from jaxbayes.cli._config import read_config
from jaxbayes.cli._options import (
    FILE,
    LONG_RUNS,
    SEED,
    add_flags,
    check_values,
    flag,
    in_flags,
    output_options,
)
from jaxbayes.cli._streams import say, say_error, tolerant_streams
from jaxbayes.cli.commands import (
    _changes,
    _curve,
    _deconvolve,
    _density,
    _predict,
    _sample,
    _select,
)
from jaxbayes.io._memory import explaining_exhaustion

COMMANDS = {
    "curve": _curve.COMMAND,
    "changes": _changes.COMMAND,
    "select": _select.COMMAND,
    "deconvolve": _deconvolve.COMMAND,
    "density": _density.COMMAND,
    "sample": _sample.COMMAND,
}
_OVERRIDES = {"file": FILE, "seed": SEED, **output_options("the results")}
_FOR_EVERY_COMMAND = {*_OVERRIDES, *(name for group in LONG_RUNS.values() for name in group)}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, without the page of usage."""
        self.exit(2, f"jaxbayes: error: {printable(message)}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    # No abbreviations: one that works today would break when a later flag shares its start.
    parser = _Parser(
        prog="jaxbayes",
        description="Bayesian inference for problems whose size is itself unknown.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxbayes {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")

    def add_command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    for name, command in COMMANDS.items():
        subparser = add_command(name, command.about)
        subparser.add_argument("file", help=FILE.help)
        add_flags(subparser, command.all_groups)
    subparser = add_command("predict", _predict.ABOUT)
    subparser.add_argument("fit", help="a saved fit, such as the fit.jaxbayes of --out")
    subparser.add_argument("file", help=FILE.help)
    add_flags(subparser, _predict.GROUPS)
    subparser = add_command("run", "run the command that a TOML file describes, or a model's file")
    about = "a TOML file of a command's options, or a .py file for the command sample"
    subparser.add_argument("config", type=Path, help=about)
    of_models = {n: a for n, a in _sample.COMMAND.options.items() if n not in _FOR_EVERY_COMMAND}
    groups = {"in place of the file's own": _OVERRIDES, "for the command sample": of_models}
    add_flags(subparser, groups | LONG_RUNS)
    add_command("doctor", "show versions and devices, and check a small fit on each device")
    return parser


def _dispatch(given: dict[str, Any]) -> int:
    """Run the command that the parsed arguments name, and give its exit status."""
    if (name := given.pop("command")) == "doctor":
        from jaxbayes.cli.commands import _doctor

        return _doctor.run()
    if name == "predict":
        use_compilation_cache()
        check_values(given, _predict.GROUPS["input"])
        _predict.run(given)
        return 0
    if name == "run":
        name, given = _read_run(given.pop("config"), given)
    check_values(given, options := COMMANDS[name].options)
    for key in given:
        if key in LIMITS and key in options and options[key].kind is int:
            check_count(key, given[key], options[key].least, shown_as=flag(key))
    if "cluster" not in given:
        use_compilation_cache()
    join_if_asked(given)
    COMMANDS[name].run(given | {"command": name})
    return 0


def _read_run(config: Path, flags: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The command that `run` stands for, and its options."""
    if config.suffix.lower() == ".py":
        if "file" not in flags:
            raise InputError(f"Give --file, the table of data for the model in {config}.")
        return "sample", {"model": config} | flags
    name, stored = read_config(config, COMMANDS)
    if idle := [flag(n) for n in flags if name != "sample" and n not in _FOR_EVERY_COMMAND]:
        raise InputError(
            f"{idle[0]} is for the command sample. Set the options of {name!r} in {config}."
        )
    if idle := [flag(n) for n in flags if n != "file" and n not in COMMANDS[name].options]:
        raise InputError(f"The command {name!r} has no {idle[0]}. Leave it out.")
    if "file" not in stored | flags:
        raise InputError(f'{config} names no table. Add file = "...", or give --file.')
    return name, stored | flags


def main(argv: Sequence[str] | None = None) -> int:
    """The `jaxbayes` command. It returns the exit status: 2 for bad input."""
    given = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the user a finished fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    with tolerant_streams():
        status = _status_of(given)
    if status and has_peers():
        leave_at_once(status)
    return status


def _status_of(given: dict[str, Any]) -> int:
    """Run the command, and turn what it raises into one line and an exit status."""
    try:
        with warnings.catch_warnings(), explaining_exhaustion("Give fewer rows or columns."):
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = partial(_show_warning, set())
            return _dispatch(given)
    except InputError as error:
        say_error(in_flags(error))
        return 2
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        say_error(f"{error.strerror or error}{place}")
        return 2
    except MemoryError:
        say_error("Out of memory. Give fewer rows or columns.")
        return 2
    except KeyboardInterrupt:
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if not has_peers():
            raise
        say_error(f"This process or another has failed: {error!r}")
        return 1


def _show_warning(seen: set[type], message: Warning | str, *_: Any, **__: Any) -> None:
    """`seen` has the kinds of the command's earlier warnings."""
    repeats = isinstance(message, MissingGlyphsWarning) and type(message) in seen
    seen.add(type(message))
    if not (repeats or is_cache_trouble(str(message))):
        say(f"jaxbayes: warning: {in_flags(message)}")
