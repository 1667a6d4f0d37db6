"""The picture of a deconvolution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from jaxbayes.io._figures import BLUE, axes_or_new, finished, new_figure
from jaxbayes.models.deconvolution._density import Tabulated
from jaxbayes.models.deconvolution._result import Result
from jaxbayes.models.deconvolution.data._precision import informative
from jaxbayes.models.deconvolution.data._standardise import fences


def plot_deconvolution(result: Result, ax: Axes | None) -> Figure:
    """The density and its band, over a kernel estimate from the subjects' means."""
    below = None
    if ax is None and result.noise.varies:
        figure = new_figure((8, 6.5))
        ax, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    ax = axes_or_new(ax, (8, 4.5))
    # Values that are nearly all error would stretch the axis and flatten the naive estimate.
    used, _ = informative(result.measurements.without(result.left_out))
    means = result.standardised(used).at_most(20_000, np.random.default_rng(0)).means
    # A few outliers must not squeeze the rest into a line.
    (lower, upper), ends = fences(means), np.quantile(means, [0.02, 0.98], method="nearest")
    if result.null_share is not None:
        # The subjects away from the null may be few, and they are what the density describes.
        ends = np.quantile(means, [0.001, 0.999], method="nearest")
    shown = means[(means >= min(lower, ends[0])) & (means <= max(upper, ends[1]))]
    margin = 0.05 * np.ptp(shown) + 0.1
    standard = np.linspace(shown.min() - margin, shown.max() + margin, 500)
    if standard[0] < (bound := result.constraints.lower) < standard[-1]:
        # The density may jump there.
        standard = np.union1d(standard, [np.nextafter(bound, -np.inf), bound])
    grid = result.origin + result.scale * standard

    bandwidth = (
        0.9 * min(shown.std(), stats.iqr(shown) / 1.34 or np.inf) * len(means) ** -0.2 or 0.1
    )
    naive = stats.norm.pdf(standard[:, None], means, bandwidth).mean(1) / result.scale
    ax.fill_between(grid, naive, color="0.92", lw=0)
    ax.plot(grid, naive, color="0.45", lw=1, ls="--", label="as measured (naive)")
    if not isinstance(result.density, Tabulated):
        band = result.band(standard, [0.05, 0.95]) / result.scale
        ax.fill_between(grid, *band, color=BLUE, alpha=0.2, lw=0, label="90% band")
    label = "true values" if result.null_share is None else "other true values"
    ax.plot(grid, result.density.pdf(standard) / result.scale, color=BLUE, lw=2, label=label)
    if (null := result.settings.null) is not None:
        label = f"{result.null_share:.1%} of true values are {null:g}"
        ax.axvline(null, color="C1", lw=2, label=label)
    hidden = f" ({1 - len(shown) / len(means):.2%} of subjects lie outside)" * (
        len(shown) < len(means)
    )
    ax.set(ylabel="density", xlim=grid[[0, -1]], ylim=(0, None))
    ax.legend(frameon=False)
    if below is not None:
        finished(ax)
        _plot_error_sd(result, ax := below, standard)
    ax.set_xlabel(result.measurements.label + hidden, parse_math=False)
    return finished(ax, result.warnings)


def _plot_error_sd(result: Result, ax: Axes, standard: np.ndarray) -> None:
    """The spline and its 90% band, at standardised true values."""
    grid, band = (
        result.origin + result.scale * standard,
        result.error_sd_band(standard, [0.05, 0.95]),
    )
    ax.fill_between(grid, *band, color=BLUE, alpha=0.2, lw=0)
    ax.plot(grid, result.error_sd_at(standard), color=BLUE, lw=2)
    ax.set(ylabel="error sd", ylim=(0, None))
