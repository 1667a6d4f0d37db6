"""Parses the command line and reports failures. Nothing here imports JAX."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxbayes import __version__
from jaxbayes._errors import FitWarning, InputError
from jaxbayes.cli import _curve


def main(argv: Sequence[str] | None = None) -> int:
    # No abbreviations: one that works today would break when a later flag shares its start.
    parser = argparse.ArgumentParser(
        prog="jaxbayes",
        description="Bayesian inference for problems whose size is itself unknown.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxbayes {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "fit a curve with jumps to two columns of a table"
    curve = commands.add_parser("curve", help=about, description=about, allow_abbrev=False)
    _curve.add_arguments(curve)
    curve.set_defaults(run=_curve.run)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except InputError as error:
        print(f"jaxbayes: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        print(f"jaxbayes: error: {error.strerror or error}{place}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Advice is given in terms of Python keywords; here it needs flags."""
    text = re.sub(r"\bnoise='(\w+)'", r"--noise \1", str(message))
    text = re.sub(r"`(\w+)`", lambda name: f"--{name[1].replace('_', '-')}", text)
    print(f"jaxbayes: warning: {text}", file=sys.stderr)
