"""Reads a command's table as its flags say."""

import re
from typing import Any

from jaxbayes._errors import InputError
from jaxbayes.io.tables._read import Reading, read_table
from jaxbayes.io.tables._table import Table

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_given_table(given: dict[str, Any]) -> Table:
    delimiter = _delimiter(given["delimiter"]) if "delimiter" in given else None
    encoding = _encoding(given["encoding"]) if "encoding" in given else None
    header = _header(given["header"]) if "header" in given else None
    reading = Reading(given.get("sheet"), given.get("decimal"), delimiter, encoding, header)
    return read_table(str(given["file"]), reading)


def _delimiter(text: str) -> str:
    mark = _DELIMITERS.get(text.lower(), text)
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum():
        raise InputError(
            f"--delimiter must be tab, space, or one character such as ';'; got {text!r}."
        )
    return mark


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError) as error:
        raise InputError(
            f"--encoding must be one that Python knows, such as utf-8, cp1251 or shift_jis; got "
            f"{name!r}."
        ) from error
    return name


def _header(text: str) -> int:
    """0 is refused, since in pandas it means the first line."""
    if text.lower() == "none":
        return 0
    if not re.fullmatch("[1-9][0-9]{0,8}", text):
        raise InputError(f"--header must be a line's number, from 1, or none; got {text!r}.")
    return int(text)
