"""`jaxbayes changes`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes.cli._options import (
    DATE_FORMAT,
    MAX_MEGABYTES,
    READING,
    REPORT,
    Command,
    Option,
    fit_options,
    output_options,
)
from jaxbayes.cli._output import fit_and_report, later

if TYPE_CHECKING:
    import jaxbayes

OUTPUTS = ("fit.jaxbayes", "changes.csv", "fitted.csv", "plot.png")

_INPUT_OPTIONS = {
    "y": Option("the values, or several channels (needed with over two columns)", list, "COL,..."),
    "x": Option("numbers or dates (default: the other column)", metavar="COL"),
    "by": Option("fit each series that this column names", metavar="COL"),
    **READING,
    "date_format": DATE_FORMAT,
}
_FIT_OPTIONS = {
    "season": Option(
        "auto (default), none, or periods in the units of x; for dates as in year or 7D",
        list,
        "PERIOD,...",
    ),
    "likelihood": Option(
        "normal, poisson for counts, or auto (default)", choices=["auto", "normal", "poisson"]
    ),
    "min_size": Option(
        "the least change to list, in the units of y, or one for each channel", list, "SIZE,..."
    ),
    "min_length": Option("the fewest rows in a segment (default: 2 to 5)", int, "ROWS"),
    "max_megabytes": MAX_MEGABYTES,
}


def run(given: dict[str, Any]) -> None:
    """Find the changes in one series, or under --by in each."""
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._channels import choose_channels, parse_channels
    from jaxbayes.cli._curve_columns import number_or_text, parse_season
    from jaxbayes.cli._reading import read_given_table

    options = fit_options(given, _FIT_OPTIONS)
    if "season" in options:
        options["season"] = parse_season(options["season"])
    if "min_size" in options:
        options["min_size"] = list(map(number_or_text, options["min_size"]))
    table = read_given_table(given)
    names = choose_channels(table, given)
    parse = partial(parse_channels, names=names, given=given)
    if names.by is None:
        find = later("find_changes", *parse(table), **options)
        fit_and_report(given, OUTPUTS, lambda **_: find(), _write_results)
        return
    layout = Layout(
        "Changes",
        "series",
        {"rows": lambda one: one["rows"], "changes": lambda one: len(one["changes"])},
        {"changes.csv": lambda fit, *_: fit.changes(), "fitted.csv": lambda fit, *_: fit.fitted()},
        _plot_size,
        noun="series",
        nouns="series",
    )
    series = Groups(layout, table, names.by, names.y, parse)
    find = partial(series.fit, later("find_changes_many"), **options)
    fit_and_report(
        given, layout.outputs, lambda progress, **_: find(progress=progress), Groups.write
    )


COMMAND = Command(
    "find where a series changes its level, slope or spread",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])),
        "model and method": _FIT_OPTIONS,
    },
    run,
    has_long_runs=False,
)


def _plot_size(fit: "jaxbayes.ChangesFit") -> tuple[float, float]:
    from jaxbayes.models.changes.report._plot import size_of

    return size_of(fit._result)


def _write_results(fit: "jaxbayes.ChangesFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, changes_path, fitted_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(changes_path, fit.changes())
    write_csv(fitted_path, fit.fitted())
    caption = "The data with their trend and changes, and beneath them the chance of a change."
    return {caption: write_plot(plot_path, fit.plot, _plot_size(fit))}
