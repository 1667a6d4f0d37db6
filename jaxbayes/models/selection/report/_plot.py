"""The picture of a selection."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbayes.io._figures import BLUE, axes_or_new, finished

_COLUMNS_SHOWN, _LONGEST_NAME = 25, 30
_UNSELECTED = "#a9bcd3"


def plot_selection(
    variables: pd.DataFrame, y_label: str, warnings: list[str], ax: Axes | None
) -> Figure:
    """`variables` has each column's probability, coefficient, lower and upper."""
    every = variables["probability"]
    shown = every.nlargest(_COLUMNS_SHOWN)
    ax = axes_or_new(ax, (9, 1.5 + 0.27 * len(shown) + 0.3 * bool(warnings)))
    rows = range(len(shown))
    ax.barh(rows, shown, 0.7, color=[BLUE if p >= 0.5 else _UNSELECTED for p in shown])
    ax.axvline(0.5, color="0.4", lw=0.8, ls=":")
    names = [str(name) for name in shown.index]
    names = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}\u2026" for n in names]
    ax.set_yticks(rows, names, parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel="probability of inclusion")
    some = f", the {len(shown)} likeliest of {len(every)}" * (len(every) > len(shown))
    if not any(ax.get_title(loc) for loc in ("left", "center", "right")):
        ax.set_title(f"Columns for {y_label}{some}", loc="left", parse_math=False)

    # Coefficients have a unit each, so they are written out rather than put on one axis.
    intervals = variables.loc[shown.index, ["coefficient", "lower", "upper"]].to_numpy()
    texts = [f"{mean:+.3g}  ({lower:.3g} to {upper:.3g})" for mean, lower, upper in intervals]
    for row, text in enumerate(["coefficient (90% interval)", *texts], start=-1):
        ax.text(1.03, row, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    return finished(ax, warnings)
