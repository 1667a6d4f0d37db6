"""`jaxbayes deconvolve`. The heavy imports wait until the arguments are known to be good."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes.cli._options import READING, REPORT, SEED, Command, Option, output_options
from jaxbayes.cli._output import fit_and_report, later

if TYPE_CHECKING:
    import jaxbayes

OUTPUTS = ("fit.jaxbayes", "density.csv", "denoised.csv", "plot.png")

_INPUT_OPTIONS = {
    "y": Option(
        "the values, or a column for each replicate (default: the one other)", list, "COL,..."
    ),
    "subject": Option("whose measurement each row is", metavar="COL"),
    "error_sd": Option(
        "known error: a column, or one number (default: from replicates)", metavar="COL"
    ),
    **READING,
}
_FIT_OPTIONS = {
    "error": Option(
        "gaussian (default), laplace, or unknown to learn it from replicates",
        choices=["gaussian", "laplace", "unknown"],
    ),
    "method": Option(
        "quadrature (default), mean-field, collapsed, stochastic, gibbs or kernel",
        choices=["quadrature", "mean-field", "collapsed", "stochastic", "gibbs", "kernel"],
    ),
    "error_variance": Option(
        "constant (default), or spline in the true value",
        metavar="FORM",
        choices=["constant", "spline"],
    ),
    "seed": SEED,
    "max_components": Option("the most components that the density may have", int),
    "anneal": Option("use deterministic annealing in mean-field and collapsed", bool),
    "restarts": Option("runs of mean-field, collapsed or stochastic", int),
    "chains": Option("independent chains of gibbs", int),
    "sweeps": Option("sweeps of each chain after its warm-up", int, least=8),
}


def run(given: dict[str, Any]) -> None:
    """Read the measurements, fit them and report."""
    from jaxbayes.cli._columns import read_named_table
    from jaxbayes.cli._measurements import read_measurements

    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    fit = later("deconvolve", *read_measurements(read_named_table(given), given), **options)
    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "estimate the distribution behind noisy measurements",
    {
        "input": _INPUT_OPTIONS,
        "output": output_options(", ".join([*OUTPUTS, REPORT])),
        "model and method": _FIT_OPTIONS,
    },
    run,
)


def _write_results(fit: "jaxbayes.DeconvolutionFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    import numpy as np
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot
    from jaxbayes.cli._measurements import denoised_table

    fit_path, density_path, denoised_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    quantiles = fit.quantile(np.linspace(0.001, 0.999, 200))
    grid = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], 200))
    density = pd.DataFrame({"value": grid, "pdf": fit.pdf(grid), "cdf": fit.cdf(grid)})
    if fit.summary()["components"]:
        density["lower"], density["upper"] = fit.interval(grid)
    write_csv(density_path, density)
    write_csv(denoised_path, denoised_table(fit.denoised()))
    caption = "The distribution of the true values. The dashed line still has the error in it."
    return {caption: write_plot(plot_path, fit.plot, (8, 4.5))}
