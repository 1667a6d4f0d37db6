"""The package's own error and warning, and the checks of options that every family shares."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable
from pathlib import Path
from typing import Any

from jaxbayes._printable import printable


class InputError(ValueError):
    """An argument, table or saved fit that cannot be used."""

    def __str__(self) -> str:
        """One line, whatever the names in it hold."""
        return printable(super().__str__())


class FitWarning(UserWarning):
    """A result that should not be trusted, or input that was set aside."""


class MissingGlyphsWarning(FitWarning):
    """A plot's font cannot show a name. A command says so once, however many plots it draws."""


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Emit a `FitWarning` that points at the caller's line rather than at ours."""
    package, level, frame = Path(__file__).parent, 1, inspect.currentframe()
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), category, stacklevel=level)


def warn_of_idle(function: Callable[..., Any], settings: Any, idle: Iterable[str]) -> None:
    """Of the options that the chosen method ignores, name those that were set."""
    for name in idle:
        value, default = getattr(settings, name), (function.__kwdefaults__ or {})[name]
        if value != (list(default) if isinstance(default, tuple) else default):
            warn(f"`{name}` has no effect with method={settings.method!r}.")


def in_brief(names: Iterable[object], most: int = 8) -> str:
    """The first few, quoted, for a message."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:most]) + f" and {len(quoted) - most} more" * (len(quoted) > most)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` that lists the choices, unless the value is one."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_integer(name: str, value: object, minimum: int, maximum: int = 2**31 - 1) -> None:
    """Raise an `InputError` unless it is a whole number in this range. True is not one."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and minimum <= int(value) <= maximum):  # type: ignore[call-overload]
        raise InputError(
            f"{name} must be a whole number from {minimum} to {maximum}; got {value!r}."
        )


def check_seed(seed: object) -> None:
    check_integer("seed", seed, 0, 2**32 - 1)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, Hashable) or value not in (True, False):
        raise InputError(f"{name} must be True or False; got {value!r}.")


def check_probability(name: str, value: object, *, closed: bool = False) -> None:
    """Strictly between 0 and 1, unless `closed` allows those too."""
    if isinstance(value, numbers.Real) and (0 < float(value) < 1 or (closed and value in (0, 1))):
        return
    raise InputError(f"{name} must be a number between 0 and 1, such as 0.9; got {value!r}.")


def central_shares(prob: float) -> list[float]:
    """The two quantiles that bound an equal-tailed interval."""
    check_probability("prob", prob)
    return [(1 - prob) / 2, (1 + prob) / 2]
