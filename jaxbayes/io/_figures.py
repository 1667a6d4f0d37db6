"""What the plots of all families share."""

import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbayes.io._glyphs import OneWarningFigure

BLUE = "#1f5fa8"
_RED = "#b3261e"


def new_figure(size: tuple[float, float]) -> Figure:
    """Of this size in inches."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=OneWarningFigure)


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The caller's axes, or else those of a new figure of this size in inches."""
    return new_figure(size).add_subplot() if ax is None else ax


def finished(ax: Axes, warnings: Sequence[str] = ()) -> Figure:
    """Remove the top and right borders, mark a fit that has warnings, and give the figure."""
    ax.spines[["top", "right"]].set_visible(False)
    if warnings:
        _mark_doubtful(ax, warnings)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _mark_doubtful(ax: Axes, warnings: Sequence[str]) -> None:
    """The first warning's first sentence, under the axis's label, where it hides no data."""
    reason = warnings[0].split(". ")[0].rstrip(".")
    more = f" The summary has {len(warnings) - 1} more." * (len(warnings) > 1)
    characters = max(int(15 * ax.bbox.width / ax.figure.dpi), 30)
    ax.annotate(
        textwrap.fill(f"Doubtful fit. {reason}.{more}", characters, max_lines=3),
        xy=(0, 0),
        xycoords=(ax.transAxes, ax.xaxis.label),
        xytext=(0, -4),
        textcoords="offset points",
        va="top",
        size="small",
        color=_RED,
        parse_math=False,
        annotation_clip=False,
    )
