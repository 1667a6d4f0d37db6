"""`jaxbayes select`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes.cli._options import (
    BY,
    MAX_MEGABYTES,
    MISSING,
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

OUTPUTS = ("fit.jaxbayes", "variables.csv", "models.csv", "plot.png")
_MODELS_WRITTEN = 100

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the columns to choose among (default: all the others)", list, "COL,..."),
    "always": Option("columns that every model has", list, "COL,..."),
    "by": BY,
    **READING,
}
_FIT_OPTIONS = {
    "method": Option(
        "collapsed (default), mcmc, exact, svi-smc, svi-gibbs or mean-field",
        choices=["collapsed", "mcmc", "exact", "svi-smc", "svi-gibbs", "mean-field"],
    ),
    "missing": MISSING,
    "expected_size": Option(
        "the prior mean number of columns in the model (default: nearly 1)", float, "MEAN"
    ),
    "slab_scale": Option(
        "the prior median size of a standardised effect, in noise sds (default: 1)", float, "SIZE"
    ),
    "seed": SEED,
    "chains": Option("independent populations of particles", int),
    "particles": Option("particles in each population", int, least=2),
    "sweeps": Option(
        "sweeps after the annealing (default: until the result settles)", int, least=2
    ),
    "max_variables": Option("the most columns that a model may have", int),
    "max_megabytes": MAX_MEGABYTES,
}


def run(given: dict[str, Any]) -> None:
    """Read the predictors and the response, select among them and report."""
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._columns import choose_regression, parse_regression, read_named_table

    options, table = fit_options(given, _FIT_OPTIONS), read_named_table(given)
    names = choose_regression(table, given)
    parse, options["always"] = partial(parse_regression, names=names, given=given), names.always
    if names.by is None:
        fit = later("select_variables", *parse(table), **options)
        fit_and_report(given, OUTPUTS, fit, _write_results)
        return
    figures = {
        "rows": lambda summary: summary["rows"],
        "selected": lambda summary: len(summary["selected"]),
    }
    tables = {"variables.csv": _variables, "models.csv": _models}
    layout = Layout("Selections", "selection", figures, tables, _plot_size)
    groups = Groups(layout, table, names.by, [names.y], parse)
    fit = partial(groups.fit, later("select_variables_many"), **options)
    fit_and_report(given, layout.outputs, fit, Groups.write)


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
    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, variables_path, models_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(variables_path, _variables(fit))
    write_csv(models_path, _models(fit))
    png = write_plot(plot_path, fit.plot, _plot_size(fit))
    return {"The probability that each column belongs. Those past 0.5 are selected.": png}


def _variables(fit: "jaxbayes.SelectionFit", *_: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(fit.summary()["variables"])


def _models(fit: "jaxbayes.SelectionFit", *_: Any) -> "pd.DataFrame":
    models = fit.top_models(_MODELS_WRITTEN)
    return models.assign(columns=models["columns"].map(" + ".join))


def _plot_size(fit: "jaxbayes.SelectionFit") -> tuple[float, float]:
    return 9, 1.5 + 0.27 * min(len(fit.coefficients), 25)
