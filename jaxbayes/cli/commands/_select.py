"""`jaxbayes select`. The heavy imports wait until the arguments are known to be good."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes.cli._options import MISSING, READING, REPORT, SEED, Command, Option, output_options
from jaxbayes.cli._output import fit_and_report, later

if TYPE_CHECKING:
    import jaxbayes

OUTPUTS = ("fit.jaxbayes", "variables.csv", "models.csv", "plot.png")
_MODELS_WRITTEN = 100

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the columns to choose among (default: all the others)", list, "COL,..."),
    "always": Option("columns that every model has", list, "COL,..."),
    **READING,
}
_FIT_OPTIONS = {
    "method": Option(
        "collapsed (default), mcmc, exact, svi-smc, svi-gibbs or mean-field",
        choices=["collapsed", "mcmc", "exact", "svi-smc", "svi-gibbs", "mean-field"],
    ),
    "missing": MISSING,
    "seed": SEED,
    "chains": Option("independent populations of particles", int),
    "particles": Option("particles in each population", int, least=2),
    "sweeps": Option(
        "sweeps after the annealing (default: until the result settles)", int, least=2
    ),
    "max_variables": Option("the most columns that a model may have", int),
}


def run(given: dict[str, Any]) -> None:
    """Read the predictors and the response, select among them and report."""
    from jaxbayes.cli._columns import read_regression

    x, y, always = read_regression(given)
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = later("select_variables", x, y, always=always, **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "find which columns of a table belong in a linear regression",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _write_results(fit: "jaxbayes.SelectionFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, variables_path, models_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(variables_path, pd.DataFrame(fit.summary()["variables"]))
    models = fit.top_models(_MODELS_WRITTEN)
    write_csv(models_path, models.assign(columns=models["columns"].map(" + ".join)))
    png = write_plot(plot_path, fit.plot, (9, 1.5 + 0.27 * min(len(fit.coefficients), 25)))
    return {"The probability that each column belongs. Those past 0.5 are selected.": png}
