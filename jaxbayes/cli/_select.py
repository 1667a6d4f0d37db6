"""`jaxbayes select`. The heavy imports wait until the arguments are known to be good."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxbayes
from jaxbayes._errors import InputError, warn
from jaxbayes.cli._options import DECIMAL, SEED, Command, Option, fit_and_report, output_options

if TYPE_CHECKING:
    import pandas as pd

OUTPUTS = ("fit.jaxbayes", "variables.csv", "models.csv", "plot.png")
_MODELS_WRITTEN = 100

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the columns to choose among (default: all the others)", list, "COL,..."),
    "always": Option("columns that every model has", list, "COL,..."),
    "decimal": DECIMAL,
}
_FIT_OPTIONS = {
    "method": Option("collapsed (default), mcmc, exact, svi-smc, svi-gibbs or mean-field"),
    "missing": Option("a missing predictor is an error (default), or else drop its row"),
    "seed": SEED,
    "chains": Option("independent populations of particles", int),
    "particles": Option("particles in each population", int),
    "sweeps": Option("sweeps after the annealing (default: until the result settles)", int),
    "max_variables": Option("the most columns that a model may have", int),
}


def run(given: dict[str, Any]) -> None:
    x, y, always = _read_columns(given)
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = partial(jaxbayes.select_variables, x, y, always=always, **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "find which columns of a table belong in a linear regression",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join(OUTPUTS)),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _read_columns(given: dict[str, Any]) -> tuple["pd.DataFrame", "pd.Series", list[str]]:
    import pandas as pd

    from jaxbayes.io._cells import parse_numbers, parse_numbers_or_text
    from jaxbayes.io._tables import read_table

    table = read_table(str(given["file"]))
    if table.encoding_guessed:
        warn("The file is not UTF-8, so it was read as Windows-1252. Check the names and levels.")
    names, marks = list(table.cells.columns), (table.delimiter, given.get("decimal"))
    usual = next((name for name in names if name.casefold() == "y"), names[0])
    y_name = table.find(given.get("y", usual))
    if "y" not in given and y_name.casefold() != "y":
        print(f"The response is {y_name!r}, the first column. --y names another.", file=sys.stderr)
    always = [table.find(name) for name in given.get("always", [])]
    others = [name for name in names if name != y_name]
    chosen = dict.fromkeys([*map(table.find, given.get("x", others)), *always])
    if y_name in chosen:
        raise InputError(f"{y_name!r} is the response, so it cannot be in --x or --always.")
    x = {name: parse_numbers_or_text(table.cells[name], *marks) for name in chosen}
    return pd.DataFrame(x, table.cells.index), parse_numbers(table.cells[y_name], *marks), always


def _write_results(fit: "jaxbayes.SelectionFit", folder: Path) -> None:
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, variables_path, models_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(variables_path, pd.DataFrame(fit.summary()["variables"]))
    models = fit.top_models(_MODELS_WRITTEN)
    write_csv(models_path, models.assign(columns=models["columns"].map(" + ".join)))
    write_plot(plot_path, fit, (9, 1.5 + 0.27 * min(len(fit.coefficients), 25)))
