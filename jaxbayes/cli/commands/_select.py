"""`jaxbayes select`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes._errors import InputError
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
    flag,
    output_options,
)
from jaxbayes.cli._output import fit_and_report, later

if TYPE_CHECKING:
    import pandas as pd

    import jaxbayes

OUTPUTS = ("fit.jaxbayes", "variables.csv", "models.csv", "credible_sets.csv", "plot.png")
_MODELS_WRITTEN = 100
_NEED_ROWS = "y", "x", "always", "weights", "by", "likelihood", "levels", "missing"

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the columns to choose among (default: all the others)", list, "COL,..."),
    "always": Option("columns that every model has", list, "COL,..."),
    "weights": Option("the number of cases that each row stands for", metavar="COL"),
    "by": BY,
    **READING,
}
_SUMMARY_OPTIONS = {
    "correlations": Option(
        "a table of the columns' correlations; the file then has a z-score for each", Path, "FILE"
    ),
    "n": Option("the number of rows behind the z-scores", int, least=5),
    "z": Option("the z-scores (default: the column named z, or else the last)", metavar="COL"),
}
_FIT_OPTIONS = {
    "method": Option(
        "collapsed (default), mcmc, exact, svi-smc, svi-gibbs or mean-field",
        choices=["collapsed", "mcmc", "exact", "svi-smc", "svi-gibbs", "mean-field"],
    ),
    "likelihood": Option(
        "normal (default), bernoulli, poisson or negative-binomial",
        choices=["normal", "bernoulli", "poisson", "negative-binomial"],
    ),
    "levels": Option(
        "those of a text column are selected together (default) or apart",
        choices=["together", "apart"],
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
    if given.keys() & _SUMMARY_OPTIONS:
        _run_on_summaries(given)
        return
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._columns import choose_regression, numbers_of, parse_regression
    from jaxbayes.cli._reading import read_given_table
    from jaxbayes.io.tables._table import Table

    options, table = fit_options(given, _FIT_OPTIONS), read_given_table(given)
    weights = table.find(given["weights"]) if "weights" in given else None
    names = choose_regression(table, given, weights)
    options["always"] = names.always

    def parse(table: Table) -> tuple[Any, ...]:
        return *parse_regression(table, names, given), numbers_of(table, weights)

    if names.by is None:
        x, y, counts = parse(table)
        fit = later("select_variables", x, y, weights=counts, **options)
        fit_and_report(given, OUTPUTS, fit, _write_results)
        return
    figures = {
        "rows": lambda summary: summary["rows"],
        "selected": lambda summary: len(summary["selected"]),
    }
    layout = Layout("Selections", "selection", figures, _TABLES, _plot_size)
    groups = Groups(layout, table, names.by, [names.y], parse)

    def fit_many(xs: list[Any], ys: list[Any], counts: list[Any], **options: Any) -> Any:
        return later("select_variables_many")(xs, ys, weights=counts, **options)

    fit_and_report(given, layout.outputs, partial(groups.fit, fit_many, **options), Groups.write)


def _run_on_summaries(given: dict[str, Any]) -> None:
    """The file has z-scores, and another their correlations."""
    if absent := [flag(name) for name in ("correlations", "n") if name not in given]:
        raise InputError(f"To select from z-scores, give {' and '.join(absent)} too.")
    if idle := [flag(name) for name in _NEED_ROWS if name in given]:
        raise InputError(f"{idle[0]} needs the table's rows, so it cannot go with --correlations.")
    from jaxbayes.cli._summaries import read_summaries

    options = fit_options(given, _FIT_OPTIONS)
    fit = later("select_from_summaries", *read_summaries(given), given["n"], **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "find which columns of a table belong in a regression",
    {
        "input": _INPUT_OPTIONS,
        "input from summaries": _SUMMARY_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _write_results(fit: "jaxbayes.SelectionFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    from jaxbayes.cli._files import write_csv, write_plot

    fit.save(folder / OUTPUTS[0])
    for name, table_of in _TABLES.items():
        write_csv(folder / name, table_of(fit))
    png = write_plot(folder / OUTPUTS[-1], fit.plot, _plot_size(fit))
    return {"The probability that each column belongs. Those past 0.5 are selected.": png}


def _variables(fit: "jaxbayes.SelectionFit", *_: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(fit.summary()["variables"])


def _models(fit: "jaxbayes.SelectionFit", *_: Any) -> "pd.DataFrame":
    models = fit.top_models(_MODELS_WRITTEN)
    return models.assign(columns=models["columns"].map(" + ".join))


def _credible_sets(fit: "jaxbayes.SelectionFit", *_: Any) -> "pd.DataFrame":
    """A row for each column of each set."""
    import pandas as pd

    chances = fit.inclusion_probabilities
    rows = [
        (number, name, chances.loc[name], found["coverage"], found["purity"])
        for number, found in enumerate(fit.summary()["sets"], 1)
        for name in found["columns"]
    ]
    return pd.DataFrame(rows, columns=["set", "name", "probability", "coverage", "purity"])


_TABLES = {"variables.csv": _variables, "models.csv": _models, "credible_sets.csv": _credible_sets}


def _plot_size(fit: "jaxbayes.SelectionFit") -> tuple[float, float]:
    from jaxbayes.models.selection.report._plot import figure_size

    return figure_size(fit.summary())
