"""`jaxbayes density`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import Any

import jaxbayes
from jaxbayes.cli._options import DECIMAL, SEED, Command, Option, fit_and_report, output_options

OUTPUTS = ("fit.jaxbayes", "experts.csv", "gate.csv", "plot.png", "calibration.png")

_INPUT_OPTIONS = {
    "y": Option("the response (default: the column named y, or else the first)", metavar="COL"),
    "x": Option("the predictors (default: all the other columns)", list, "COL,..."),
    "decimal": DECIMAL,
}
_FIT_OPTIONS = {
    "experts": Option("the number of experts (default: average over numbers)", int),
    "bound": Option("on the gate's normaliser: logsumexp (default) or bouchard"),
    "missing": Option("a missing predictor is an error (default), or else drop its row"),
    "seed": SEED,
    "max_experts": Option("the most experts that the search may try", int),
    "batch_size": Option("with more rows than this, the fit uses minibatches", int),
}


def run(given: dict[str, Any]) -> None:
    from jaxbayes.cli._columns import read_regression

    x, y, _ = read_regression(given)
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = partial(jaxbayes.fit_density_regression, x, y, **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "estimate the whole distribution of one column given the others",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join(OUTPUTS)),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _write_results(fit: "jaxbayes.DensityRegressionFit", folder: Path) -> None:
    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, experts_path, gate_path, plot_path, calibration_path = (folder / n for n in OUTPUTS)
    fit.save(fit_path)
    write_csv(experts_path, fit.expert_coefficients().reset_index())
    write_csv(gate_path, fit.gate_coefficients().reset_index())
    write_plot(plot_path, fit.plot, (8, 5))
    write_plot(calibration_path, fit.plot_calibration, (5, 5))
