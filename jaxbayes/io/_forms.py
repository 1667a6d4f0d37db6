"""Checks a saved header and its arrays against what a family declares. Faults are `ValueError`s."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from jaxbayes.io._columns import Unit
from jaxbayes.io._members import Layout
from jaxbayes.io._predictors import Name, Source

Layouts = Mapping[str, Layout]

_KINDS = {"float": "f", "int": "iu", "bool": "b", "number": "biuf", "any": "biufcmMSUV"}


def check_header(value: Any, form: Any, place: str = "") -> None:
    """Refuse a JSON value that is not of this form.

    A form is an annotation, a set of choices, a tuple of alternatives, a list of the form of every
    item, or a dict of the forms of keys. A key that ends in "?" may be absent, and "*" stands for
    the keys that are not named. Without it, those may hold anything.
    """
    # Unlike a size, a column's name may be any whole number, such as a code of 20 digits.
    if form == Name and type(value) is int:
        return None
    origin, arguments = get_origin(form), get_args(form)
    if origin is UnionType:
        form = arguments
    elif origin is Literal:
        form = set(arguments)
    elif origin in (list, Sequence):
        form = list(arguments)
    if isinstance(form, tuple):
        # No two alternatives are of one JSON type.
        form = next((each for each in form if _is_of_type(value, each)), form[0])
        return check_header(value, form, place)
    if not _is_of_type(value, form):
        raise ValueError(f"its header has {value!r:.40} for {place}")
    if isinstance(form, list):
        for item in value:
            check_header(item, form[0], place)
    elif isinstance(form, dict):
        _check_keys(value, form, f"{place}." if place else "")
    return None


def form_of(record: Any, *, complete: bool = False) -> dict[str, Any]:
    """Of a dataclass or a named tuple. Unless `complete`, a field with a default may be absent."""
    optional = set()
    if is_dataclass(record) and not complete:
        optional = {field.name for field in fields(record) if field.default is not MISSING}
    return {name + "?" * (name in optional): hint for name, hint in get_type_hints(record).items()}


ENCODING = {"sources": [form_of(Source)], "labels": list[Name], "order": list[Name]}


def check_encoding(header: dict[str, Any]) -> int:
    """The number of columns that a header of the form `ENCODING` makes."""
    sources = [Source(**entry) for entry in header["sources"]]
    names = [source.name for source in sources]
    if len(set(names)) < len(names) or {*names, *header["labels"]} != set(header["order"]):
        raise ValueError("its lists of columns do not agree")
    return sum(len(source.names) for source in sources)


def check_arrays(layouts: Layouts, forms: Mapping[str, str], **sizes: int) -> dict[str, int]:
    """Refuse arrays that are not of these forms, and give the size of each axis.

    A form, such as "float chains draws", is a kind of number and the names of the axes, of which
    the last may be "...". An array whose name ends in "?" may be absent.
    """
    for key, form in forms.items():
        name, (kind, *axes) = key.removesuffix("?"), form.split()
        if name not in layouts:
            if name == key:
                raise ValueError(f"its array {name} is missing")
            continue
        shape, dtype = layouts[name]
        # An array that was made from an empty list is of floats.
        is_right = dtype.kind in _KINDS[kind] or (0 in shape and dtype.kind == "f")
        if not (is_right and (dtype.isnative or kind == "any")):
            raise ValueError(f"its array {name} is of {dtype}, and not of the kind {kind}")
        if axes[-1:] == ["..."]:
            axes, shape = axes[:-1], shape[: len(axes) - 1]
        if shape != tuple(map(sizes.setdefault, axes, shape)) or len(shape) != len(axes):
            raise ValueError(f"its arrays do not agree in size: {name} is {layouts[name].shape}")
    return sizes


def check_all_known(header: dict[str, Any], layouts: Layouts, forms: Mapping[str, str]) -> None:
    """Only a later release could have written another array, and it would have listed it."""
    unknown = layouts.keys() - {key.removesuffix("?") for key in forms}
    if unknown and "arrays" not in header:
        raise ValueError(f"it has an unknown array, {min(unknown)}")


def check_filled(sizes: Mapping[str, int], *axes: str) -> None:
    """Refuse these axes if they are there and empty."""
    if empty := [axis for axis in axes if sizes.get(axis) == 0]:
        raise ValueError(f"it has no {empty[0]}")


def check_indices(name: str, indices: np.ndarray, size: int) -> None:
    """Each must point at one of so many things."""
    if ((indices < 0) | (indices >= size)).any():
        raise ValueError(f"its array {name} points outside the fit")


def check_unit(unit: Unit, x: np.ndarray) -> None:
    """It must give back the sorted x, which it cannot in an unknown time zone."""
    if not (np.isfinite(x).all() and (x[1:] >= x[:-1]).all()):
        raise ValueError("its x is not finite and in order")
    unit.restore(x[[0, -1]])


def _check_keys(value: dict[str, Any], form: dict[str, Any], prefix: str) -> None:
    for key, inner in form.items():
        if (name := key.removesuffix("?")) in value and key != "*":
            check_header(value[name], inner, prefix + name)
        elif name == key != "*":
            raise ValueError(f"its header lacks {prefix}{name}")
    if "*" in form:
        for name in value.keys() - {key.removesuffix("?") for key in form}:
            check_header(value[name], form["*"], prefix + name)


def _is_of_type(value: Any, form: Any) -> bool:
    """Whatever a list or a dict may hold. JSON has one kind of number, and true is none."""
    if isinstance(form, set):
        return isinstance(value, str) and value in form
    if form is float:
        return (type(value) is float and math.isfinite(value)) or _is_of_type(value, int)
    if form is int:
        return type(value) is int and abs(value) < 2**64
    if form is None or isinstance(form, list | dict):
        return type(value) is type(form)
    return type(value) is (get_origin(form) or form)
