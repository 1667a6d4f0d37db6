"""`jaxbayes curve`. The heavy imports wait until the arguments are known to be good."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxbayes
from jaxbayes._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

OUTPUTS = ("fit.jaxbayes", "jumps.csv", "curve.csv", "plot.png")

# Passed to `fit_curve` only when given, so that it alone holds the defaults.
_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "method": {"help": "rjmcmc"},
    "dictionary": {
        "type": lambda names: [name.strip() for name in names.split(",")],
        "metavar": "KERNEL,...",
        "help": "any of haar, laplace, gaussian, exponential, step, ricker (default: all)",
    },
    "noise": {"help": "gaussian (default), student for outliers, or ar1 for noise that wanders"},
    "prior": {"help": "default, or thesis for that of Lee (2018)"},
    "seed": {"type": int, "help": "the same seed gives the same fit"},
    "chains": {"type": int, "help": "independent chains"},
    "warmup": {"type": int, "help": "sweeps discarded at the start of each chain"},
    "draws": {"type": int, "help": "draws kept from each chain"},
    "thin": {"type": int, "help": "sweeps between draws (default: more until the chains agree)"},
    "temperatures": {
        "type": lambda ladder: [rung.strip() for rung in ladder.split(",")],
        "metavar": "1,T,...",
        "help": "a ladder for parallel tempering",
    },
    "max_features": {"type": int, "help": "the most features that a curve may have"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("input")
    table.add_argument("file", help="a CSV or TSV file, gzipped or not; - for standard input")
    table.add_argument("--y", metavar="COL", help="the values (needed with over two columns)")
    table.add_argument("--x", metavar="COL", help="numbers or dates (default: the other column)")
    table.add_argument("--noise-sd", metavar="COL", help="known noise: a column, or one number")
    table.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    table.add_argument("--date-format", metavar="FORMAT", help="the form of x, as in %%d/%%m/%%Y")
    output = parser.add_argument_group("output")
    output.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(OUTPUTS)} here")
    output.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    output.add_argument("--json", action="store_true", help="print the summary as JSON")
    model = parser.add_argument_group("model and sampler")
    for name, options in _FIT_OPTIONS.items():
        model.add_argument(f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, **options)


def run(arguments: argparse.Namespace) -> None:
    x, y, noise_sd = _read_columns(arguments)
    if arguments.out:
        _prepare_folder(arguments.out, arguments.overwrite)
    options = {name: value for name, value in vars(arguments).items() if name in _FIT_OPTIONS}
    fit = jaxbayes.fit_curve(x, y, noise_sd=noise_sd, **options)
    if arguments.out:
        _write_results(fit, x[y.notna()], arguments.out)
        print(f"Wrote {', '.join(OUTPUTS)} to {arguments.out}", file=sys.stderr)
    print(json.dumps(fit.summary(), indent=2) if arguments.json else fit.summary())


def _read_columns(arguments: argparse.Namespace) -> tuple["pd.Series", "pd.Series", Any]:
    import pandas as pd

    from jaxbayes.io._cells import parse_numbers, parse_positions
    from jaxbayes.io._tables import read_table

    table = read_table(arguments.file)
    marks = table.delimiter, arguments.decimal
    noise_sd = sd_name = None
    if arguments.noise_sd is not None:
        try:
            noise_sd = float(arguments.noise_sd)
        except ValueError:
            sd_name = table.find(arguments.noise_sd)
            noise_sd = parse_numbers(table.cells[sd_name], *marks)
    x_name, y_name = (name and table.find(name) for name in (arguments.x, arguments.y))
    others = [name for name in table.cells.columns if name not in (x_name, y_name, sd_name)]
    wanted = [flag for flag, name in (("--x", x_name), ("--y", y_name)) if not name]
    if wanted and (len(others) > len(wanted) or not (y_name or others)):
        names = ", ".join(map(repr, table.cells.columns[:20]))
        raise InputError(f"Give {' and '.join(wanted)} to choose among the columns {names}.")
    y = parse_numbers(table.cells[table.find(y_name or others.pop())], *marks)
    if not (x_name or others):
        return pd.Series(range(len(y)), y.index, name="row"), y, noise_sd
    x_cells = table.cells[table.find(x_name or others[0])]
    return parse_positions(x_cells, *marks, arguments.date_format), y, noise_sd


def _prepare_folder(folder: Path, overwrite: bool) -> None:
    """Fail before the fit rather than after it."""
    if not overwrite and (taken := [name for name in OUTPUTS if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another --out, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _write_results(fit: "jaxbayes.CurveFit", x: "pd.Series", folder: Path) -> None:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxbayes.io._archive import atomic_file

    fit_path, jumps_path, curve_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    x = x.dropna().drop_duplicates().sort_values()
    lower, upper = fit.interval(x)
    curve = pd.DataFrame({"x": x, "mean": fit.predict(x), "lower": lower, "upper": upper})
    for path, table in (jumps_path, fit.jumps()), (curve_path, curve):
        with atomic_file(path) as file:
            table.to_csv(file, index=False)
    # A bare Figure needs no display.
    figure = fit.plot(ax=Figure(figsize=(10, 4.5), layout="constrained").add_subplot())
    with atomic_file(plot_path) as file:
        figure.savefig(file, format="png", dpi=150)
