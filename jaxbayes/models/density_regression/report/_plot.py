"""The pictures of a density regression."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from scipy import special, stats

from jaxbayes._errors import InputError, in_brief
from jaxbayes.io._figures import BLUE, axes_or_new, finished
from jaxbayes.models.density_regression import _evaluate
from jaxbayes.models.density_regression._result import Result

_DOTS, _AVERAGED_ROWS = 2000, 600


def plot_density(result: Result, column: str | int | None, ax: Axes | None) -> Figure:
    """The density of y along one column, with its quantiles and the data."""
    names, used = result.encoding.names, result.scaling.used
    chosen = np.random.default_rng(0).permutation(len(result.y))[:_DOTS]
    x, y = result.x[chosen], result.y[chosen]
    if column is not None and column not in (known := [names[j] for j in used]):
        raise InputError(f"The fit uses no column {column!r}. Try {in_brief(known)}.")
    index = _telling_column(result, x, used) if column is None else names.index(column)
    along, heights = _view(x[:, index], 0.02, 200), _view(y, 0.1, 400)
    if len(used) == 1:
        rows, mixing = np.tile(along[:, None], len(names)), np.eye(len(along))
    else:
        # Nearby rows stand in for the other columns, so that the picture can be held to the dots.
        rows = x[:_AVERAGED_ROWS]
        gaps = (along[:, None] - rows[:, index]) / np.ptp(along)
        reach = np.maximum(np.sort(np.abs(gaps))[:, min(len(rows) // 5, 15), None], 0.03)
        mixing = special.softmax(-((gaps / reach) ** 2), 1)
    density = mixing @ np.exp(_evaluate.log_pdf(result, rows, heights))
    cdf = mixing @ _evaluate.cdf(result, rows, heights[::4])
    quantiles = [np.interp([0.05, 0.5, 0.95], each, heights[::4], np.nan, np.nan) for each in cdf]

    ax = axes_or_new(ax, (8, 5))
    shades = LinearSegmentedColormap.from_list("density", ["white", "#7fb0e6"])
    relative = density / np.maximum(density.max(1, keepdims=True), np.finfo(float).tiny)
    ax.pcolormesh(along, heights, relative.T, cmap=shades, vmin=0, rasterized=True)
    ax.plot(x[:, index], y, ".", color="0.15", ms=4 if len(y) < 500 else 2, alpha=0.6, mew=0)
    lower, median, upper = np.transpose(quantiles)
    ax.plot(along, median, color=BLUE, lw=1.8, label="median")
    ax.plot(along, lower, color=BLUE, lw=1, ls="--", label="5% and 95%")
    ax.plot(along, upper, color=BLUE, lw=1, ls="--")
    notes = ["other columns as in nearby rows"] * (len(used) > 1)
    outside = [(a < ends[0]) | (a > ends[-1]) for a, ends in ((x[:, index], along), (y, heights))]
    if hidden := np.any(outside, 0).mean():
        notes.append(f"{hidden:.2%} of rows lie outside")
    ax.set_xlabel(f"{names[index]}" + f" ({'; '.join(notes)})" * bool(notes), parse_math=False)
    ax.set_ylabel(result.y_label, parse_math=False)
    ax.set(xlim=along[[0, -1]], ylim=heights[[0, -1]])
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return finished(ax)


def plot_calibration(shares: np.ndarray, fitted: bool, ax: Axes | None) -> Figure:
    """`shares` are the distribution function at each row's own y."""
    if not len(shares := np.sort(shares[~np.isnan(shares)])):
        raise InputError("X_new and y_new have no complete row.")
    ax, levels, count = axes_or_new(ax, (5, 5)), np.linspace(0, 1, 201), len(shares)
    chance = stats.binom.ppf([[0.05], [0.95]], count, levels) / count
    ax.fill_between(levels, *chance, color="0.88", lw=0, label="90% range by chance")
    ax.plot(levels, levels, color="0.45", lw=1, ls="--")
    label = f"{count} {'fitted' if fitted else 'new'} rows"
    ax.plot(levels, np.searchsorted(shares, levels, "right") / count, color=BLUE, label=label)
    ax.set(xlabel="predicted quantile", ylabel="share of y below it", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False)
    return finished(ax)


def _telling_column(result: Result, x: np.ndarray, used: np.ndarray) -> int:
    """The one whose slices differ most in their predicted means."""
    ranks, means = stats.rankdata(x[:, used], axis=0), stats.rankdata(_evaluate.mean(result, x))
    slices = (5 * ranks / (len(x) + 1)).astype(int).T
    explained = [np.sum(np.bincount(s, means) ** 2 / np.bincount(s).clip(1)) for s in slices]
    return int(used[np.argmax(explained)])


def _view(values: np.ndarray, margin: float, points: int) -> np.ndarray:
    """An even grid over them. A few outliers must not squeeze the rest into a line."""
    lower, upper = np.quantile(values, [0.02, 0.98], method="nearest")
    reach = 2 * (upper - lower) or np.inf
    shown = values[(values >= lower - reach) & (values <= upper + reach)]
    margin *= np.ptp(shown) or 1
    return np.linspace(shown.min() - margin, shown.max() + margin, points)
