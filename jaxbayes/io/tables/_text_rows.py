"""The rows of delimited text as people save it: finds its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter

from jaxbayes.io.tables._cells import Rows, has_a_value, tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLED_LINES = 1000


def decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess can only garble words.
        # Escaping the bytes that this one lacks keeps different words different.
        text, guessed = raw.decode("cp1252", errors="backslashreplace"), True
    return unicodedata.normalize("NFC", text.rstrip("\x1a\x00")), guessed


def find_delimiter(text: str) -> str:
    """The comma comes late, because files with other delimiters use it in numbers."""
    sample = "".join(itertools.islice(io.StringIO(text, newline=None), _SAMPLED_LINES))
    for delimiter in "\t;|," if re.search(r"\d:\d", sample) else "\t;|, ":
        rows = split_rows(sample, delimiter).values()
        # Words alone hold spaces, so they are no evidence for that delimiter.
        telling = list(filter(has_a_value, rows)) or (rows if delimiter != " " else [])
        widths = Counter(map(len, telling))
        if widths and widths.most_common(1)[0][0] > 1:
            return delimiter
    return ","


def split_rows(text: str, delimiter: str) -> Rows:
    """The rows that are neither blank nor comments."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (line.strip() if delimiter == " " else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    return {
        line: row
        for line, row in ((reader.line_num, list(map(tidy, cells))) for cells in reader)
        if any(row) and not (row[0].startswith("# ") and not has_a_value(row[1:]))
    }
