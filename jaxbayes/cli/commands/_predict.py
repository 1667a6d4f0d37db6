"""`jaxbayes predict`. The heavy imports wait until the arguments are known to be good."""

from pathlib import Path
from typing import Any

import jaxbayes
from jaxbayes._errors import InputError, check_probability
from jaxbayes.cli._folders import prepare_folder, write_outputs
from jaxbayes.cli._options import DATE_FORMAT, MODEL_FILE, READING, Option, output_options
from jaxbayes.cli._output import print_result

ABOUT = "apply a saved fit to the rows of a table"
OUTPUT = "predictions.csv"
GROUPS = {
    "input": {
        "x": Option("a curve's x (default: the fitted name, or the only column)", metavar="COL"),
        "y": Option("measurements to denoise, or a density's y to score", list, "COL,..."),
        "subject": Option("whose measurement each row is", metavar="COL"),
        "error_sd": Option("a column, or one number (default: the fit's)", metavar="COL"),
        "trials": Option("of a binomial curve: a column, or one number", metavar="COL"),
        "date_format": DATE_FORMAT,
        **MODEL_FILE,
        **READING,
    },
    "output": {
        "prob": Option("the probability of the intervals (default: 0.9)", float, "P"),
        **output_options(OUTPUT),
        "json": Option("print a list of rows as JSON, not CSV", bool),
    },
}


def run(given: dict[str, Any]) -> None:
    """Print the predictions as CSV or JSON, or write them to --out."""
    from jaxbayes.cli._files import as_csv, write_csv
    from jaxbayes.cli._predictions import as_json, predictions
    from jaxbayes.cli._reading import read_given_table
    from jaxbayes.io._archive import read_archive

    check_probability("--prob", given.setdefault("prob", 0.9))
    # A wrong file is named before JAX is loaded.
    family = read_archive(given["fit"], prefix="no arrays")[0].get("family")
    if family == "changes":
        raise InputError(
            f"{given['fit']} holds the changes of a series, which predict nothing. Its trend is in "
            "fitted.csv. To predict at new x, fit the series with jaxbayes curve."
        )
    table = read_given_table(given)
    if out := given.get("out"):
        prepare_folder(out, [OUTPUT], given.get("overwrite", False))
    rows = predictions(jaxbayes.load(Path(given["fit"])), family, table, given)
    delivered = True
    if given.get("json"):
        delivered = print_result(lambda: f"{as_json(rows)}\n", "predictions")
    elif not out:
        delivered = print_result(lambda: as_csv(rows), "predictions")
    if out:
        delivered &= write_outputs(out, [OUTPUT], lambda folder: write_csv(folder / OUTPUT, rows))
    if not delivered:
        raise SystemExit(1)
