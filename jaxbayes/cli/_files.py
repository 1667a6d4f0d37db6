"""Writes a command's tables and pictures, each whole or not at all."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxbayes.io._archive import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plot = Callable[..., "Figure"]


def as_csv(table: pd.DataFrame) -> str:
    """With no index, and with no cell that a spreadsheet would run as a formula."""
    text = {name: cells.map(_as_text) for name, cells in table.items() if cells.dtype.kind == "O"}
    return table.assign(**text).rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def as_png(plot: Plot, size: tuple[float, float]) -> bytes:
    """Call `plot(ax=...)` on a figure of this size in inches."""
    from matplotlib.figure import Figure  # Slow to import, and only `--out` draws.

    # A bare Figure needs no display.
    figure, png = plot(ax=Figure(figsize=size, layout="constrained").add_subplot()), io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    return png.getvalue()


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, as_csv(table))


def write_plot(path: Path, plot: Plot, size: tuple[float, float]) -> bytes:
    """Also gives the PNG, for the report to embed."""
    png = as_png(plot, size)
    with atomic_file(path) as file:
        file.write(png)
    return png


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
