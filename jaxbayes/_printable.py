"""Shows text from a table or a saved fit so that a terminal takes none of it as a command."""

import re

# C0, DEL and C1; the marks that change the direction of text or break a line; and surrogates,
# which stand for the bytes of a file's name that are not UTF-8.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: str, keep: str = "") -> str:
    """With each control character that is not in `keep` written as Python would write it."""
    return _CONTROLS.sub(
        lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text
    )
