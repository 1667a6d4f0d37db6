"""`jaxbayes curve`. The heavy imports wait until the arguments are known to be good."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes._errors import InputError
from jaxbayes.cli._options import (
    DATE_FORMAT,
    MAX_MEGABYTES,
    READING,
    REPORT,
    SEED,
    Command,
    Option,
    fit_options,
    output_options,
)
from jaxbayes.cli._output import fit_and_report, later

if TYPE_CHECKING:
    import pandas as pd

    import jaxbayes
    from jaxbayes.cli._by import Groups
    from jaxbayes.io.tables._table import Table

OUTPUTS = ("fit.jaxbayes", "jumps.csv", "curve.csv", "plot.png")

_INPUT_OPTIONS = {
    "y": Option("the values (needed with over two columns)", metavar="COL"),
    "x": Option("numbers or dates (default: the other column)", metavar="COL"),
    "by": Option("fit each series that this column names", metavar="COL"),
    "noise_sd": Option("known noise: a column, or one number", metavar="COL"),
    "covariates": Option("columns that each have a linear effect", list, "COL,..."),
    "trials": Option("of a binomial: a column, or one number (default: 1)", metavar="COL"),
    **READING,
    "date_format": DATE_FORMAT,
}
_FIT_OPTIONS = {
    "season": Option(
        "periods in the units of x, or for dates such as year or 7D; or auto", list, "PERIOD,..."
    ),
    "likelihood": Option(
        "normal (default); poisson or negative-binomial for counts; or binomial",
        choices=["normal", "poisson", "negative-binomial", "binomial", "bernoulli"],
    ),
    "method": Option(
        "rjmcmc (default), or variational for a quicker fit with narrower bands",
        choices=["rjmcmc", "variational"],
    ),
    "dictionary": Option(
        "kernels (default), wavelets, or any of haar, laplace, gaussian, exponential, step, "
        "ricker, slope, db1 to db20 and sym2 to sym20",
        list,
        "SHAPE,...",
    ),
    "noise": Option(
        "gaussian, student for outliers, ar1 for noise that wanders, varying for noise whose size "
        "changes, or several, as in student+ar1+varying (default: gaussian, or with a season "
        "ar1+varying)",
        choices=[
            *("gaussian", "student", "ar1", "varying", "student+ar1", "student+varying"),
            *("ar1+varying", "student+ar1+varying", "auto"),
        ],
    ),
    "prior": Option("default, or thesis for that of Lee (2018)", choices=["default", "thesis"]),
    "coefficient_prior": Option(
        "gaussian (default) or cauchy", metavar="PRIOR", choices=["gaussian", "cauchy"]
    ),
    "expected_features": Option("the prior mean number of features (default: 10)", float, "MEAN"),
    "seed": SEED,
    "strategy": Option(
        "deep for a few long chains, wide for many short ones, or auto (default) by device",
        choices=["auto", "deep", "wide"],
    ),
    "chains": Option("independent chains", int),
    "warmup": Option("sweeps discarded at the start of each chain", int, least=0),
    "draws": Option("draws kept from each chain", int, least=8),
    "thin": Option("sweeps between draws or at each temperature (default: as needed)", int),
    "temperatures": Option("a ladder for parallel tempering", list, "1,T,..."),
    "start": Option(
        "chains start from a flat curve (default) or a variational fit",
        choices=["flat", "variational"],
    ),
    "restarts": Option("independent runs of the variational method", int),
    "combine": Option(
        "use the average (default) or the best of the restarts", choices=["average", "best"]
    ),
    "max_features": Option("the most features that a curve may have", int),
    "max_megabytes": MAX_MEGABYTES,
}
_MIN_SIZE = Option(
    "the least jump to list, in the units of y (default: as small as can be seen)", float, "SIZE"
)


def run(given: dict[str, Any]) -> None:
    """Fit one curve, or under --by one for each series."""
    from jaxbayes.cli._curve_columns import choose_columns, parse_columns, parse_parts, parse_season
    from jaxbayes.cli._reading import read_given_table

    min_size = given.get("min_size")
    if min_size is not None and not 0 <= min_size < math.inf:
        raise InputError(f"--min-size must be 0 or more, in the units of y; got {min_size}.")
    options = fit_options(given, _FIT_OPTIONS)
    if "season" in options:
        options["season"] = parse_season(options["season"])
    if "by" in given:
        _run_by(given, min_size, options)
        return
    table = read_given_table(given)
    names = choose_columns(table, given)
    x, y, noise_sd = parse_columns(table, names, given)
    covariates, trials = parse_parts(table, names)
    options |= {"noise_sd": noise_sd, "covariates": covariates, "trials": trials}
    fit = later("fit_curve", x, y, **options)
    fit_and_report(given, OUTPUTS, partial(_fit_one, fit, min_size), partial(_write_results, x, y))


COMMAND = Command(
    "fit a curve with jumps to two columns of a table",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])) | {"min_size": _MIN_SIZE},
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _fit_one(
    fit: Callable[..., "jaxbayes.CurveFit"], min_size: float | None, **options: Any
) -> "jaxbayes.CurveFit":
    return fit(**options)._with_min_size(min_size)


def _run_by(given: dict[str, Any], min_size: float | None, options: dict[str, Any]) -> None:
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._curve_columns import choose_columns, curve_table, parse_columns, parse_parts
    from jaxbayes.cli._reading import read_given_table

    layout = Layout(
        "Curves",
        "curve",
        {"rows": lambda summary: summary["rows"], "jumps": lambda summary: len(summary["jumps"])},
        {
            "jumps.csv": lambda fit, *_: fit.jumps(),
            "curve.csv": lambda fit, x, y, *_: curve_table(fit, x, y),
        },
        lambda _: (10, 3.5),
        noun="series",
        nouns="series",
    )
    table = read_given_table(given)
    names = choose_columns(table, given)

    def parse(rows: "Table") -> tuple[Any, ...]:
        return *parse_columns(rows, names, given), *parse_parts(rows, names)

    series = Groups(layout, table, str(names.by), [names.y], parse)
    fit = partial(_fit_each, series, min_size, **options)
    fit_and_report(given, layout.outputs, fit, Groups.write)


def _fit_each(series: "Groups", min_size: float | None, **options: Any) -> "Groups":
    def fit_curves(xs: Any, ys: Any, sds: Any, covariates: Any, trials: Any) -> Any:
        # A list of Nones would say that the option was given.
        columns = {"noise_sd": sds, "covariates": covariates, "trials": trials}
        asked = {name: each for name, each in columns.items() if each[0] is not None}
        return later("fit_curves")(xs, ys, **asked, **options)

    fits = series.fit(fit_curves).fits
    series.fits = {name: fit._with_min_size(min_size) for name, fit in fits.items()}
    return series


def _write_results(
    x: "pd.Series", y: "pd.Series", fit: "jaxbayes.CurveFit", folder: Path
) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    from jaxbayes.cli._curve_columns import curve_table
    from jaxbayes.cli._files import write_csv, write_plot
    from jaxbayes.models.curves.report._plot import figure_size

    fit_path, jumps_path, curve_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(jumps_path, fit.jumps())
    write_csv(curve_path, curve_table(fit, x, y))
    caption = "The data and the curve. The dark band is for the curve, the light one for new data."
    plot = partial(fit._plot, panels=True)
    return {caption: write_plot(plot_path, plot, figure_size(fit._series))}
