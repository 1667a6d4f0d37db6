"""What the printed summaries of all families share."""

import textwrap
from collections.abc import Sequence


def verdict_lines(doubts: Sequence[str]) -> list[str]:
    bullets = [textwrap.fill(f"- {doubt}", 100, subsequent_indent="  ") for doubt in doubts]
    return ["Do not rely on this fit yet:", *bullets] if doubts else ["Converged."]
