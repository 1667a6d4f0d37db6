"""`jaxbayes density`. The heavy imports wait until the arguments are known to be good."""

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

OUTPUTS = ("fit.jaxbayes", "experts.csv", "gate.csv", "plot.png", "calibration.png")

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the predictors (default: all the other columns)", list, "COL,..."),
    "by": BY,
    **READING,
}
_FIT_OPTIONS = {
    "support": Option(
        "the values that y can take: real (default), positive (which allows 0) or counts",
        choices=["real", "positive", "counts"],
    ),
    "experts": Option("the number of experts (default: average over numbers)", int),
    "bound": Option(
        "on the gate's normaliser: logsumexp (default) or bouchard",
        choices=["logsumexp", "bouchard"],
    ),
    "missing": MISSING,
    "seed": SEED,
    "max_experts": Option("the most experts that the search may try", int),
    "batch_size": Option("with more rows than this, the fit uses minibatches", int, least=256),
    "noise_scale": Option(
        "the prior's guess at an expert's noise sd, as a share of y's sd", float, "SHARE"
    ),
    "noise_shape": Option("that guess counts as twice so many rows (default: 1)", float, "SHAPE"),
    "slope_scale": Option(
        "the prior sd of an expert's standardised slopes, in noise sds (default: learned)",
        float,
        "SD",
    ),
    "gate_scale": Option(
        "the prior sd of the gate's standardised coefficients (default: learned)", float, "SD"
    ),
    "max_megabytes": MAX_MEGABYTES,
}


def run(given: dict[str, Any]) -> None:
    """Read the predictors and the response, fit them and report."""
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._columns import choose_regression, parse_regression
    from jaxbayes.cli._reading import read_given_table

    options, table = fit_options(given, _FIT_OPTIONS), read_given_table(given)
    names = choose_regression(table, given)
    parse = partial(parse_regression, names=names, given=given)
    if names.by is None:
        fit = later("fit_density_regression", *parse(table), **options)
        fit_and_report(given, OUTPUTS, fit, _write_results)
        return
    figures = {
        "rows": lambda summary: summary["rows"],
        "experts": lambda summary: len(summary["experts"]),
    }
    tables = {"experts.csv": _experts, "gate.csv": _gate}
    layout = Layout("Density regressions", "density regression", figures, tables, lambda _: (8, 5))
    groups = Groups(layout, table, names.by, [names.y], parse)
    fit = partial(groups.fit, later("fit_density_regressions"), **options)
    fit_and_report(given, layout.outputs, fit, Groups.write)


COMMAND = Command(
    "estimate the whole distribution of one column given the others",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _write_results(fit: "jaxbayes.DensityRegressionFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, experts_path, gate_path, plot_path, calibration_path = (folder / n for n in OUTPUTS)
    fit.save(fit_path)
    write_csv(experts_path, _experts(fit))
    write_csv(gate_path, _gate(fit))
    calibration = "On the diagonal, y falls below each predicted quantile as often as it should."
    return {
        "The distribution of y, over the data.": write_plot(plot_path, fit.plot, (8, 5)),
        calibration: write_plot(calibration_path, fit.plot_calibration, (5, 5)),
    }


def _experts(fit: "jaxbayes.DensityRegressionFit", *_: Any) -> "pd.DataFrame":
    return fit.expert_coefficients().reset_index()


def _gate(fit: "jaxbayes.DensityRegressionFit", *_: Any) -> "pd.DataFrame":
    return fit.gate_coefficients().reset_index()
