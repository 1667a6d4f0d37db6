"""Writes a command's tables and pictures, each whole or not at all."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxbayes.io._archive import atomic_file


def write_csv(path: Path, table: pd.DataFrame) -> None:
    text = {name: cells.map(_as_text) for name, cells in table.items() if cells.dtype.kind == "O"}
    with atomic_file(path) as file:
        table.assign(**text).to_csv(file, index=False)


def write_plot(path: Path, plot: Callable[..., Figure], size: tuple[float, float]) -> None:
    # A bare Figure needs no display.
    figure = plot(ax=Figure(figsize=size, layout="constrained").add_subplot())
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=150)


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a column's name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell
