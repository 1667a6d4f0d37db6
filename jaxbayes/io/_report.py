"""What every summary and fit shares: one account of the result, as text and as HTML."""

import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from jaxbayes._printable import printable

# MathJax, under either of its versions, would set a name with two dollar signs as a formula.
_AS_TEXT = "tex2jax_ignore mathjax_ignore"


class Listing(NamedTuple):
    """A table of text, headed by its first row. The columns in `words` are aligned left."""

    caption: str
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = ()

    def __str__(self) -> str:
        rows = [list(map(printable, row)) for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(widths[i]) if i in self.words else cell.rjust(widths[i])
                for i, cell in enumerate(row)
            ).rstrip()
            for row in rows
        )
        return "\n".join([f"{printable(self.caption)}:", *lines, ""])


Part = str | Listing


class Summary(dict[str, Any]):
    """A plain dict of JSON values that prints as a report."""

    def _title(self) -> str:
        raise NotImplementedError

    def _findings(self) -> list[Part]:
        raise NotImplementedError

    def _run(self) -> list[Part]:
        """How the run went, in figures."""
        return []

    def _meanings(self) -> list[str]:
        """What those figures mean, for a reader who is new to them."""
        return []

    def _verdict(self) -> tuple[str, list[str]]:
        warnings = self["warnings"]
        return "Do not rely on this fit yet:" if warnings else "Converged.", warnings

    def _rows_in_words(self) -> str:
        dropped = self["rows_dropped"]
        return f"{self['rows']} rows" + f" ({dropped} dropped)" * bool(dropped)

    def __repr__(self) -> str:
        verdict, warnings = self._verdict()
        bullets = [
            textwrap.fill(f"- {printable(warning)}", 100, subsequent_indent="  ")
            for warning in warnings
        ]
        parts = [self._title(), "", *self._findings(), *self._run(), verdict]
        lines = [printable(part) if isinstance(part, str) else str(part) for part in parts]
        return "\n".join([*lines, *bullets])

    def _repr_html_(self) -> str:
        parts = element("h4", self._title()), verdict_html(*self._verdict())
        return f'<div class="{_AS_TEXT}">{"".join(parts)}{as_html(self._findings())}</div>'


class Fit:
    """`_result` has the fit's `warnings`."""

    _result: Any

    def summary(self) -> Summary:
        raise NotImplementedError

    @property
    def converged(self) -> bool:
        """False if there is a reason to doubt the fit. `summary()` gives the reasons."""
        return not self._result.warnings

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def element(tag: str, text: str, attributes: str = "") -> str:
    """All text enters HTML through here."""
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def as_html(parts: Iterable[Part]) -> str:
    """A paragraph for each sentence, and a table for each listing."""
    return "\n".join(element("p", p) if isinstance(p, str) else _table_html(p) for p in parts)


def verdict_html(verdict: str, warnings: Iterable[str]) -> str:
    """A box that is green, or orange with a list of the warnings."""
    items = "".join(element("li", warning) for warning in warnings)
    edge = f"border-left: 4px solid {'#c2571a' if items else '#2e7d4f'}; padding-left: 0.8em"
    return f'<div style="{edge}">{element("strong", verdict)}{items and f"<ul>{items}</ul>"}</div>'


def _table_html(listing: Listing) -> str:
    def row_html(tag: str, row: Sequence[str]) -> str:
        sides = ("left" if i in listing.words else "right" for i in range(len(row)))
        cells = (
            element(tag, cell, f' style="text-align: {side}"')
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(row_html("td", row) for row in listing.rows[1:])
    head = f"<thead>{row_html('th', listing.rows[0])}</thead>"
    return f"{element('p', listing.caption + ':')}<table>{head}<tbody>{body}</tbody></table>"


CHAINS_IN_WORDS = (
    "The sampler ran several independent chains. R-hat compares them: 1 is full "
    "agreement, and above 1.05 they have not settled on one answer. ESS is the number of "
    "independent draws that the run is worth; under 100, intervals are unreliable."
)
ELBO_IN_WORDS = (
    "The fit climbs a score, the ELBO, from several starts. It is checked for having stopped "
    "rising, which does not prove that no better fit exists. Another seed shows how much that "
    "matters."
)
