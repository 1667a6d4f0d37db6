"""`jaxbayes deconvolve`. The heavy imports wait until the arguments are known to be good."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbayes.cli._options import (
    BY,
    MAX_MEGABYTES,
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

OUTPUTS = ("fit.jaxbayes", "density.csv", "denoised.csv", "plot.png")
_PLOT_SIZE = 8, 4.5

_INPUT_OPTIONS = {
    "y": Option(
        "the values, or a column for each replicate (default: the one other)", list, "COL,..."
    ),
    "subject": Option("whose measurement each row is", metavar="COL"),
    "error_sd": Option(
        "known error: a column, or one number (default: from replicates)", metavar="COL"
    ),
    "by": BY,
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
    "support": Option(
        "real (default), or positive if no true value is below 0", choices=["real", "positive"]
    ),
    "null": Option("a value, such as 0, that some true values have exactly", float, "VALUE"),
    "error_variance": Option(
        "auto (default) finds a trend with the true value; or constant, or spline",
        metavar="FORM",
        choices=["auto", "constant", "spline"],
    ),
    "seed": SEED,
    "max_components": Option("the most components that the density may have", int),
    "concentration": Option(
        "of the weights' prior; a larger one favours more components", float, "ALPHA"
    ),
    "anneal": Option("use deterministic annealing in mean-field and collapsed", bool),
    "restarts": Option("runs of mean-field, collapsed or stochastic", int),
    "chains": Option("independent chains of gibbs", int),
    "sweeps": Option("sweeps of each chain after its warm-up", int, least=8),
    "max_megabytes": MAX_MEGABYTES,
}


def run(given: dict[str, Any]) -> None:
    """Read the measurements, fit them and report."""
    from jaxbayes.cli._by import Groups, Layout
    from jaxbayes.cli._measurements import as_arguments, choose_measurements, parse_measurements
    from jaxbayes.cli._reading import read_given_table

    options, table = fit_options(given, _FIT_OPTIONS), read_given_table(given)
    names = choose_measurements(table, given)
    parse = partial(parse_measurements, names=names)
    if names.by is None:
        fit = later("deconvolve", *as_arguments(*parse(table)), **options)
        fit_and_report(given, OUTPUTS, fit, _write_results)
        return

    def deconvolve_many(*columns: list[Any], **more: Any) -> Any:
        arguments = zip(*map(as_arguments, *columns), strict=True)
        return later("deconvolve_many")(*arguments, **options, **more)

    figures = {
        "subjects": lambda summary: summary["subjects"],
        "mean": lambda summary: summary["true"]["mean"],
        "sd": lambda summary: summary["true"]["sd"],
    }
    if "null" in options:
        figures["null_share"] = lambda summary: summary["null"]["share"]
    tables = {"density.csv": _density, "denoised.csv": _denoised}
    layout = Layout("Deconvolutions", "deconvolution", figures, tables, lambda _: _PLOT_SIZE)
    groups = Groups(layout, table, names.by, names.y, parse)
    fit_and_report(given, layout.outputs, partial(groups.fit, deconvolve_many), Groups.write)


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
    from jaxbayes.cli._files import write_csv, write_plot

    fit_path, density_path, denoised_path, plot_path = (folder / name for name in OUTPUTS)
    fit.save(fit_path)
    write_csv(density_path, _density(fit))
    write_csv(denoised_path, _denoised(fit))
    caption = "The distribution of the true values. The dashed line still has the error in it."
    return {caption: write_plot(plot_path, fit.plot, _PLOT_SIZE)}


def _density(fit: "jaxbayes.DeconvolutionFit", *_: Any) -> "pd.DataFrame":
    """On a grid that is fine both where the mass is and across the range."""
    import numpy as np
    import pandas as pd

    quantiles = fit.quantile(np.linspace(0.001, 0.999, 200))
    grid = np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], 200))
    density = pd.DataFrame({"value": grid, "pdf": fit.pdf(grid), "cdf": fit.cdf(grid)})
    if fit.summary()["components"]:
        density["lower"], density["upper"] = fit.interval(grid)
    return density


def _denoised(fit: "jaxbayes.DeconvolutionFit", *_: Any) -> "pd.DataFrame":
    from jaxbayes.cli._measurements import denoised_table

    return denoised_table(fit.denoised())
