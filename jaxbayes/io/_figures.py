"""What the plots of all families share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE = "#1f5fa8"


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The caller's axes, or else those of a new figure of this size in inches."""
    return plt.figure(figsize=size, layout="constrained").add_subplot() if ax is None else ax


def finished(ax: Axes) -> Figure:
    """Remove the top and right borders, and give the figure."""
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
