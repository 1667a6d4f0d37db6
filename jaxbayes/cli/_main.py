"""Parses the command line and reports failures. Nothing here imports JAX."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxbayes import __version__
from jaxbayes._errors import FitWarning, InputError
from jaxbayes.cli._cache import is_cache_trouble, use_compilation_cache
from jaxbayes.cli._cluster import has_peers, join_if_asked, leave_at_once
from jaxbayes.cli._config import read_config
from jaxbayes.cli._options import (
    FILE,
    LONG_RUNS,
    SEED,
    add_flags,
    check_values,
    in_flags,
    output_options,
)
from jaxbayes.cli._streams import say_error, tolerant_streams
from jaxbayes.cli.commands import _curve, _deconvolve, _density, _predict, _select
from jaxbayes.io._memory import explaining_exhaustion

COMMANDS = {
    "curve": _curve.COMMAND,
    "select": _select.COMMAND,
    "deconvolve": _deconvolve.COMMAND,
    "density": _density.COMMAND,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, without the page of usage."""
        self.exit(2, f"jaxbayes: error: {message}. See {self.prog} --help.\n")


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
    subparser = add_command("run", "run the command that a TOML file describes")
    subparser.add_argument("config", type=Path, help="its keys are the command's options")
    overrides = {"file": FILE, "seed": SEED, **output_options("the results")}
    add_flags(subparser, {"in place of the file's own": overrides, **LONG_RUNS})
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
        config = given.pop("config")
        name, stored = read_config(config, COMMANDS)
        if "file" not in (given := stored | given):
            raise InputError(f'{config} names no table. Add file = "...", or give --file.')
    check_values(given, COMMANDS[name].options)
    if "cluster" not in given:
        use_compilation_cache()
    join_if_asked(given)
    COMMANDS[name].run(given | {"command": name})
    return 0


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
            warnings.showwarning = _show_warning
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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not is_cache_trouble(str(message)):
        print(f"jaxbayes: warning: {in_flags(message)}", file=sys.stderr)
