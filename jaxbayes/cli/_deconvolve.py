"""`jaxbayes deconvolve`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import Any

import jaxbayes
from jaxbayes._errors import InputError, in_brief
from jaxbayes.cli._options import DECIMAL, SEED, Command, Option, fit_and_report, output_options

OUTPUTS = ("fit.jaxbayes", "density.csv", "denoised.csv", "plot.png")

_INPUT_OPTIONS = {
    "y": Option(
        "the values, or a column for each replicate (default: the one other)", list, "COL,..."
    ),
    "subject": Option("whose measurement each row is", metavar="COL"),
    "error_sd": Option(
        "known error: a column, or one number (default: from replicates)", metavar="COL"
    ),
    "decimal": DECIMAL,
}
_FIT_OPTIONS = {
    "error": Option("gaussian (default), laplace, or unknown to learn it from replicates"),
    "method": Option("quadrature (default), mean-field, collapsed, stochastic, gibbs or kernel"),
    "error_variance": Option("constant (default), or spline in the true value", metavar="FORM"),
    "seed": SEED,
    "max_components": Option("the most components that the density may have", int),
    "anneal": Option("use deterministic annealing in mean-field and collapsed", bool),
    "restarts": Option("runs of mean-field, collapsed or stochastic", int),
    "chains": Option("independent chains of gibbs", int),
    "sweeps": Option("sweeps of each chain after its warm-up", int),
}


def run(given: dict[str, Any]) -> None:
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = partial(jaxbayes.deconvolve, *_read_columns(given), **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "estimate the distribution behind noisy measurements",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join(OUTPUTS)),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _read_columns(given: dict[str, Any]) -> tuple[Any, Any, Any]:
    import pandas as pd

    from jaxbayes.cli._columns import number_or_name, read_named_table
    from jaxbayes.io._cells import parse_names, parse_numbers

    table = read_named_table(given)
    marks = table.delimiter, given.get("decimal")
    error_sd: Any = number_or_name(table, given, "error_sd")
    if sd_name := isinstance(error_sd, str) and error_sd:
        error_sd = parse_numbers(table.cells[sd_name], *marks)
    subject_name = table.find(given["subject"]) if "subject" in given else None
    others = [name for name in table.cells.columns if name not in (sd_name, subject_name)]
    if "y" not in given and len(others) != 1:
        raise InputError(
            f"Give --y to choose among the columns {in_brief(table.cells.columns, 20)}."
        )
    names = [table.find(name) for name in given.get("y", others)]
    if len(set(names)) < len(names) or not set(names) <= set(others) or not names:
        raise InputError("--y, --subject and --error-sd must name different columns, each once.")
    y = pd.DataFrame({name: parse_numbers(table.cells[name], *marks) for name in names})
    y = y.rename_axis("line")
    subject = (
        parse_names(table.cells[subject_name], y.notna().any(axis=1)) if subject_name else None
    )
    if len(names) == 1:
        return y[names[0]], subject, error_sd
    if subject is None:
        return y, None, error_sd
    # A subject may have several rows of replicates.
    sds = error_sd.repeat(len(names)).to_numpy() if sd_name else error_sd
    values = y.to_numpy().ravel()
    present = ~pd.isna(values)
    return values[present], subject.repeat(len(names))[present], sds[present] if sd_name else sds


def _write_results(fit: "jaxbayes.DeconvolutionFit", folder: Path) -> None:
    import numpy as np
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, density_path, denoised_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    quantiles = fit.quantile(np.linspace(0.001, 0.999, 200))
    grid = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], 200))
    density = pd.DataFrame({"value": grid, "pdf": fit.pdf(grid), "cdf": fit.cdf(grid)})
    if fit.summary()["components"]:
        density["lower"], density["upper"] = fit.interval(grid)
    write_csv(density_path, density)
    denoised = fit.denoised()
    write_csv(
        denoised_path,
        denoised.reset_index(names="line" if denoised.index.name == "line" else "subject"),
    )
    write_plot(plot_path, fit.plot, (8, 4.5))
