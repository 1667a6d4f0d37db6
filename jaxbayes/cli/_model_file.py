"""Runs a user's Python file, and gives its model a table's columns as arguments."""

import ast
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, in_brief
from jaxbayes.cli._options import flag
from jaxbayes.cli._streams import say
from jaxbayes.io.tables._table import Table

Given = dict[str, Any]
Model = Callable[..., Any]

_MODULE = "jaxbayes_user_model"


@contextmanager
def running(path: Path) -> Iterator[None]:
    """An error in the file's code names its line, and what it prints cannot spoil a result."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        if isinstance(error, SyntaxError) and error.filename == str(path):
            raise InputError(f"{path}, line {error.lineno or 1}: {error.msg}.") from error
        if not lines:
            raise
        reason = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        raise InputError(f"{path}, line {lines[-1]}: {reason}") from error


def read_module(path: Path) -> ModuleType:
    """As if it were imported, and with its folder on the path, so that it can import others."""
    source, module = path.read_bytes(), ModuleType(_MODULE)
    if b"\0" in source:
        raise InputError(f"{path} is not a Python file in UTF-8.")
    module.__file__, sys.modules[_MODULE] = str(path), module
    sys.path.insert(0, str(path.resolve().parent))
    with running(path):
        exec(compile(source, str(path), "exec"), vars(module))
    return module


def defined(module: ModuleType, name: str, option: str) -> Any:
    """What the file calls `name`. The `option` names it."""
    if not hasattr(module, name):
        own = [n for n, a in vars(module).items() if getattr(a, "__module__", None) == _MODULE]
        hint = f" It has {in_brief(own)}." * bool(own)
        raise InputError(f"{module.__file__} defines no {name!r}, for {flag(option)}.{hint}")
    return getattr(module, name)


def model_of(module: ModuleType, given: Given) -> Model:
    if not callable(model := defined(module, name := given.get("function", "model"), "function")):
        raise InputError(f"{name!r} of {module.__file__} must be a function; got {model!r}.")
    return model


def parameters_of(model: Model) -> dict[str, inspect.Parameter]:
    """Those that have names."""
    every = inspect.signature(model).parameters
    return {n: a for n, a in every.items() if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}


def read_constants(model: Model, given: Given) -> dict[str, Any]:
    """Those of --arguments: a Python literal, true, false or inf, or else text."""
    return {name: _constant(text) for name, text in _pairs(model, given, "arguments").items()}


def as_fitted(given: Given, fitted: Given) -> Given:
    """The flags of `predict`, with the fit's own --function and --arguments as defaults."""
    replaced = {_name_in(a) for a in (*given.get("columns", []), *given.get("arguments", []))}
    kept = [a for a in fitted.get("arguments", []) if _name_in(a) not in replaced]
    function = given.get("function", fitted.get("function", "model"))
    return given | {"function": function, "arguments": [*kept, *given.get("arguments", [])]}


def read_columns(
    model: Model, table: Table, given: Given, fitted: Given | None = None
) -> dict[str, pd.DataFrame]:
    """For each argument, the columns that --columns gives it, or else the one of its own name.

    The columns that it was `fitted` to come between those, and only a response may then lack any.
    """
    named, constants = _pairs(model, given, "columns"), read_constants(model, given)
    if both := named.keys() & constants:
        raise InputError(f"{in_brief(both)} is in both --columns and --arguments. Keep one.")
    earlier, responses = (fitted or {}).get("columns", {}), (fitted or {}).get("responses", [])
    columns = {}
    for name, parameter in parameters_of(model).items():
        names: Sequence[str]
        if name in constants:
            continue
        if text := named.get(name):
            names = [text] if table.has(text) else text.split("+")
        elif name in earlier and all(map(table.has, earlier[name])):
            names = earlier[name]
        elif table.has(name) and len(earlier.get(name, [name])) == 1:
            names = [name]
        elif name not in responses and (name in earlier or parameter.default is parameter.empty):
            then = f", fitted to {in_brief(earlier[name])}" if name in earlier else ""
            raise InputError(f"The model takes {name!r}{then}, {unmatched(name, table)}")
        else:
            continue
        columns[name] = pd.concat([table[each].numbers() for each in names], axis=1)
    if not columns:
        raise InputError(
            f"The model takes none of the columns {in_brief(table.names)}. Name an argument after "
            "one, or give --columns ARGUMENT=COL."
        )
    return columns


def say_data(columns: dict[str, pd.DataFrame]) -> None:
    """A column that was matched by its name alone should come as no surprise."""
    matches = (f"{name} = {' + '.join(frame)}" for name, frame in columns.items())
    say(f"The model's data are {', '.join(matches)}.")


def unmatched(name: str, table: Table) -> str:
    """The end of a message about an argument that has no column."""
    return (
        f"and the table has no such column. Give --columns {name}=COL, with one of "
        f"{in_brief(table.names)}, or --arguments {name}=VALUE."
    )


def complete_rows(columns: dict[str, pd.DataFrame]) -> pd.Series:
    """Whether each line has a finite number in every column."""
    return np.isfinite(pd.concat(columns.values(), axis=1)).all(axis=1)


def _constant(text: str) -> Any:
    words = {"true": True, "false": False, "inf": np.inf, "-inf": -np.inf, "nan": np.nan}
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        return words.get(text.lower(), text)


def _name_in(entry: str) -> str:
    return entry.partition("=")[0].strip()


def _pairs(model: Model, given: Given, option: str) -> dict[str, str]:
    pairs, known, entries = {}, parameters_of(model), list[str]()
    for entry in given.get(option, []):
        # The list was split at its commas, which a column's name may hold.
        continues = option == "columns" and entries and "=" not in entry and entry not in known
        entries.append(f"{entries.pop()}, {entry}" if continues else entry)
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not value:
            raise InputError(f"{flag(option)} takes ARGUMENT=VALUE, between commas; got {entry!r}.")
        if name not in known:
            takes = in_brief(known) or "none"
            raise InputError(f"{flag(option)} names {name!r}. The model's arguments are {takes}.")
        pairs[name] = value
    return pairs
