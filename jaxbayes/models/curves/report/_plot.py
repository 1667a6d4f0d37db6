"""The picture of a curve fit."""

from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbayes.io._figures import BLUE, axes_or_new, finished
from jaxbayes.models.curves._data import Series
from jaxbayes.models.curves._result import Result

_GRID_POINTS = 1024
_JUMP = "#c4501b"
# Its white ground keeps the lines of jumps out of its text.
_LEGEND: dict[str, Any] = {
    "edgecolor": "none",
    "framealpha": 0.9,
    "fontsize": "small",
    "handlelength": 1.2,
    "columnspacing": 1.0,
}


Band = tuple[np.ndarray, np.ndarray]


def plotted_x(series: Series) -> Any:
    """An even grid, and some of the rows, so that crowded stretches and narrow peaks show too."""
    sampled = series.x[:: max(len(series.x) // _GRID_POINTS, 1)]
    grid = np.union1d(np.linspace(series.x[0], series.x[-1], _GRID_POINTS), sampled)
    return series.x_unit.restore(grid)


def plot_curve(
    result: Result,
    x_new: Any,
    mean: np.ndarray,
    of_curves: Band,
    of_new_data: Band,
    jumps: pd.DataFrame,
    ax: Axes | None,
) -> Figure:
    """The data, with the mean and the two 90% bands at `x_new`, and the jumps."""
    ax, series = axes_or_new(ax, (10, 4.5)), result.series
    unit, rows = series.x_unit, len(series.x)

    def placed(values: Any) -> Any:
        """Matplotlib draws dates, but not durations."""
        return values / np.timedelta64(1, "s") if unit.kind == "durations" else values

    dot = np.clip(60 / np.sqrt(rows), 1, 4)
    ax.plot(placed(unit.restore(series.x)), series.y, ".", ms=dot, color="0.3", label="data")
    bands = (of_new_data, 0.12, "90% of new data"), (of_curves, 0.35, "90% of curves")
    # One huge noise_sd must not flatten the picture.
    reach = 3 * max(np.ptp(series.y), np.median(np.diff(of_new_data, axis=0)))
    for band, alpha, label in bands:
        shown = np.clip(band, series.y.min() - reach, series.y.max() + reach)
        ax.fill_between(placed(x_new), *shown, color=BLUE, alpha=alpha, lw=0, label=label)
    ax.plot(placed(x_new), mean, color=BLUE, lw=1.4, label="mean")

    fade = min(1, 3 / np.sqrt(max(len(jumps), 1)))
    for row, jump in enumerate(jumps.itertuples()):
        ax.axvspan(placed(jump.lower), placed(jump.upper), color=_JUMP, alpha=0.15 * fade, lw=0)
        ax.axvline(
            placed(jump.location),
            color=_JUMP,
            alpha=jump.probability * fade,
            lw=1,
            zorder=1,
            label="jump" if row == 0 else None,
        )
    if unit.kind == "dates":
        locator = matplotlib.dates.AutoDateLocator(tz=x_new.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz=x_new.tz))
    ax.set_xlabel(series.x_label + " (seconds)" * (unit.kind == "durations"), parse_math=False)
    ax.set_ylabel(series.y_label, parse_math=False)
    ax.margins(x=0.01)
    _add_legend(ax)
    return finished(ax, result.warnings)


def _add_legend(ax: Axes) -> None:
    """Within the axes, clear of any title, in room that is made for it above the data."""
    for columns in 5, 3, 2, 1:
        legend = ax.legend(loc="upper left", ncols=columns, **_LEGEND)
        box = legend.get_window_extent()
        if box.width < ax.bbox.width:
            break
    share = min((ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5)
    bottom, top = ax.dataLim.intervaly
    ax.update_datalim([(0, top + (top - bottom) * share / (1 - share))], updatex=False)
    ax.autoscale_view()
