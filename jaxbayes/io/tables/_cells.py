"""What a cell of text may hold, and how names are matched."""

import difflib
import re
import unicodedata

import pandas as pd

from jaxbayes._errors import InputError, in_brief

MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n"}
MISSING |= {"nan", "nat", "null", "none", "missing"}

# Cells by the line of the file that they are on.
Rows = dict[int, list[str]]

# The minus sign, and the full-width forms of East Asian keyboards.
AS_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_LOOKS_LIKE_A_VALUE = re.compile(r"[-+(]?[.,]?\d[\d\s.,:/'\u2019+\-eETZ)]*")


class TypedNumber(str):
    """A cell that its file marks as a number, and so reads the same under either decimal mark."""


class TypedDate(str):
    """A cell that its file marks as a date. It is in ISO 8601, whatever form was asked for."""


def tidy(cell: str) -> str:
    """With accents composed, and no spaces, byte-order marks or zero-width spaces at its ends."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def present(cells: pd.Series) -> pd.Series:
    """The cells that are not marks of a missing value."""
    return cells[[cell.casefold() not in MISSING for cell in cells.to_numpy()]]


def is_value(cell: str) -> bool:
    """Whether it looks like a number, or a date in figures."""
    return bool(_LOOKS_LIKE_A_VALUE.fullmatch(cell if cell.isascii() else cell.translate(AS_ASCII)))


def has_a_value(row: list[str]) -> bool:
    return any(map(is_value, row))


def first_flagged(text: pd.Series, flagged: pd.Series) -> str:
    """For a message: the first flagged cell, with its column and line."""
    line = flagged.idxmax()
    return f"Column {text.name!r} has {text[line]!r} on line {line}"


def name_key(name: str) -> str:
    """Equal for names that differ only in case, spaces, underscores or a comment's mark."""
    key = "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
    return key.lstrip("#") or key


def find_name(name: str, names: list[str], kind: str) -> str:
    """This very name; failing that, the one that differs in case or spaces alone."""
    matches = [n for n in names if n == name] or [n for n in names if name_key(n) == name_key(name)]
    if len(matches) > 1:
        raise InputError(f"{len(matches)} {kind}s are named {name!r}. Rename all but one.")
    if not matches:
        by_key = {name_key(n): n for n in names}
        near = [by_key[key] for key in difflib.get_close_matches(name_key(name), by_key)]
        raise InputError(f"No {kind} is named {name!r}. Try {in_brief(near or names, 20)}.")
    return matches[0]
