"""Writes a command's tables and pictures, each whole or not at all."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxbayes._printable import printable
from jaxbayes.cli._rows_as_text import csv_text
from jaxbayes.io._archive import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plot = Callable[..., "Figure"]


def as_csv(table: pd.DataFrame) -> str:
    """For standard output. A terminal is shown control characters, and a pipe is given them."""
    on_terminal = sys.stdout is not None and sys.stdout.isatty()
    return _csv(table, _as_shown if on_terminal else _as_text)


def as_png(plot: Plot, size: tuple[float, float]) -> bytes:
    """Call `plot(ax=...)` on a figure of this size in inches."""
    from jaxbayes.io._glyphs import OneWarningFigure  # Slow to import, and only `--out` draws.

    # A bare Figure needs no display.
    ax = OneWarningFigure(figsize=size, layout="constrained").add_subplot()
    figure, png = plot(ax=ax), io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    return png.getvalue()


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, _csv(table, _as_text))


def write_plot(path: Path, plot: Plot, size: tuple[float, float]) -> bytes:
    """Also gives the PNG, for the report to embed."""
    png = as_png(plot, size)
    with atomic_file(path) as file:
        file.write(png)
    return png


def _csv(table: pd.DataFrame, as_text: Callable[[Any], Any]) -> str:
    """With no index. Names and cells of text go through `as_text`."""
    text = {name: cells.map(as_text) for name, cells in table.items() if cells.dtype.kind == "O"}
    return csv_text(table.assign(**text).rename(columns=as_text))


def _as_shown(cell: Any) -> Any:
    return printable(_as_text(cell)) if isinstance(cell, str) else cell


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
