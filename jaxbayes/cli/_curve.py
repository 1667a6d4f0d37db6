"""`jaxbayes curve`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxbayes
from jaxbayes._errors import InputError
from jaxbayes.cli._options import DECIMAL, SEED, Command, Option, fit_and_report, output_options

if TYPE_CHECKING:
    import pandas as pd

OUTPUTS = ("fit.jaxbayes", "jumps.csv", "curve.csv", "plot.png")

_INPUT_OPTIONS = {
    "y": Option("the values (needed with over two columns)", metavar="COL"),
    "x": Option("numbers or dates (default: the other column)", metavar="COL"),
    "noise_sd": Option("known noise: a column, or one number", metavar="COL"),
    "decimal": DECIMAL,
    "date_format": Option("the form of x, as in %%d/%%m/%%Y", metavar="FORMAT"),
}
_FIT_OPTIONS = {
    "method": Option("rjmcmc (default), or variational for a quicker fit with narrower bands"),
    "dictionary": Option(
        "kernels (default), wavelets, or any of haar, laplace, gaussian, exponential, step, "
        "ricker, db1 to db20 and sym2 to sym20",
        list,
        "SHAPE,...",
    ),
    "noise": Option("gaussian (default), student for outliers, or ar1 for noise that wanders"),
    "prior": Option("default, or thesis for that of Lee (2018)"),
    "coefficient_prior": Option("gaussian (default) or cauchy", metavar="PRIOR"),
    "seed": SEED,
    "chains": Option("independent chains", int),
    "warmup": Option("sweeps discarded at the start of each chain", int),
    "draws": Option("draws kept from each chain", int),
    "thin": Option("sweeps between draws or at each temperature (default: as needed)", int),
    "temperatures": Option("a ladder for parallel tempering", list, "1,T,..."),
    "start": Option("chains start from a flat curve (default) or a variational fit"),
    "restarts": Option("independent runs of the variational method", int),
    "combine": Option("use the average (default) or the best of the restarts"),
    "max_features": Option("the most features that a curve may have", int),
}


def run(given: dict[str, Any]) -> None:
    x, y, noise_sd = _read_columns(given)
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = partial(jaxbayes.fit_curve, x, y, noise_sd=noise_sd, **options)
    fit_and_report(given, OUTPUTS, fit, partial(_write_results, x[y.notna()]))


COMMAND = Command(
    "fit a curve with jumps to two columns of a table",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join(OUTPUTS)),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _read_columns(given: dict[str, Any]) -> tuple["pd.Series", "pd.Series", Any]:
    import pandas as pd

    from jaxbayes.cli._columns import number_or_column
    from jaxbayes.io._cells import parse_numbers, parse_positions
    from jaxbayes.io._tables import read_table

    table = read_table(str(given["file"]))
    marks = table.delimiter, given.get("decimal")
    noise_sd, sd_name = number_or_column(table, given, "noise_sd")
    x_name, y_name = (name and table.find(name) for name in (given.get("x"), given.get("y")))
    others = [name for name in table.cells.columns if name not in (x_name, y_name, sd_name)]
    wanted = [flag for flag, name in (("--x", x_name), ("--y", y_name)) if not name]
    if wanted and (len(others) > len(wanted) or not (y_name or others)):
        names = ", ".join(map(repr, table.cells.columns[:20]))
        raise InputError(f"Give {' and '.join(wanted)} to choose among the columns {names}.")
    y = parse_numbers(table.cells[table.find(y_name or others.pop())], *marks)
    if not (x_name or others):
        return pd.Series(range(len(y)), y.index, name="row"), y, noise_sd
    x_cells = table.cells[table.find(x_name or others[0])]
    return parse_positions(x_cells, *marks, given.get("date_format")), y, noise_sd


def _write_results(x: "pd.Series", fit: "jaxbayes.CurveFit", folder: Path) -> None:
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, jumps_path, curve_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    x = x.dropna().drop_duplicates().sort_values()
    lower, upper = fit.interval(x)
    curve = pd.DataFrame({"x": x, "mean": fit.predict(x), "lower": lower, "upper": upper})
    write_csv(jumps_path, fit.jumps())
    write_csv(curve_path, curve)
    write_plot(plot_path, fit.plot, (10, 4.5))
