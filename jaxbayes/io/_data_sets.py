"""The arguments of a call for many data sets, as a list of what each data set is given."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError


def each(name: str, values: Any) -> list[Any]:
    """An argument that holds something for each data set, as a list."""
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise InputError(f"{name} must be a list of columns; got {type(values).__name__}.")
    return list(np.asarray(values) if hasattr(values, "devices") else values)


def responses(ys: Any, noun: str, single: str) -> list[Any]:
    """The argument that says how many data sets there are. `single` is the call for one."""
    values = each("ys", ys)
    if _are_scalars(values):
        raise InputError(f"ys must hold a column for each {noun}. For one {noun}, use {single}.")
    return values


def columns_or_one(name: str, values: Any, count: int) -> list[Any]:
    """A column for each data set, or one for them all."""
    listed = each(name, values)
    one = _are_scalars(listed) and any(value is not None for value in listed)
    return [values] * count if one else listed


def numbers_or_one(name: str, values: Any, count: int) -> list[Any]:
    """A number, a column or None for each data set, or else one number or None for them all."""
    one = pd.api.types.is_scalar(values) or getattr(values, "ndim", 1) == 0
    return [values] * count if one else each(name, values)


def tables_or_one(name: str, values: Any, count: int) -> list[Any]:
    """A list, or an array with three axes, has a table for each data set. Else all share one."""
    if pd.api.types.is_scalar(values):
        raise InputError(f"{name} must be a list of tables, or one table; got {values!r}.")
    if hasattr(values, "shape") or hasattr(values, "columns") or isinstance(values, Mapping):
        return each(name, values) if getattr(values, "ndim", 2) == 3 else [values] * count
    return columns_or_one(name, values, count)


def check_counts(count: int, nouns: str, **arguments: list[Any]) -> None:
    """Each of these must be as long as ys."""
    for name, given in arguments.items():
        if len(given) != count:
            raise InputError(f"ys has {count} {nouns} but {name} has {len(given)}.")


def regressions(Xs: Any, ys: Any, single: str) -> list[tuple[Any, Any]]:
    """The X and the y of each data set."""
    values = responses(ys, "data set", single)
    tables = tables_or_one("Xs", Xs, len(values))
    check_counts(len(values), "data sets", Xs=tables)
    return list(zip(tables, values, strict=True))


def with_defaults(
    function: str, single: Callable[..., Any], names: Collection[str], given: dict[str, Any]
) -> dict[str, Any]:
    """These options of the `single` call, with its defaults for those that were not given."""
    if unknown := [name for name in given if name not in names]:
        raise InputError(
            f"{function} has no option {unknown[0]!r}. It takes those of {single.__name__}."
        )
    values = (single.__kwdefaults__ or {}) | given
    return {name: values[name] for name in names}


def _are_scalars(values: list[Any]) -> bool:
    return bool(values) and all(map(pd.api.types.is_scalar, values))
