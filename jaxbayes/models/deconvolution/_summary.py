"""The summary of a deconvolution, as data and as text."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbayes.io._report import verdict_lines
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._storage import FAMILY, Result

if TYPE_CHECKING:
    from jaxbayes.models.deconvolution._fit import DeconvolutionFit

_SHARES = 0.05, 0.25, 0.5, 0.75, 0.95
_ERRORS = {
    "gaussian": "Normal error",
    "laplace": "Laplace error",
    "unknown": "Error of unknown shape",
}


class DeconvolutionSummary(dict[str, Any]):
    """A plain dict of JSON values that prints as a report."""

    def __repr__(self) -> str:
        dropped = f" ({self['rows_dropped']} rows dropped)" if self["rows_dropped"] else ""
        true, settings = self["true"], self["settings"]
        # Enough digits to show the spread, however far from 0 the values are.
        digits = 4 + int(np.log10(1 + abs(true["mean"]) / true["sd"]))
        rows = [["", *true]]
        rows += [
            [name, *(f"{x:.{digits}g}" for x in self[name].values())]
            for name in ("true", "measured")
        ]
        width = max(len(cell) for row in rows for cell in row[1:]) + 2
        source = "estimated from the replicates" if self["error_estimated"] else "as given"
        sizes = [
            f"{size} ({share:.0%})" for size, share in self["components"].items() if share >= 0.05
        ]
        lines = [
            f"Deconvolution of {self['y']}: {self['values']} values of {self['subjects']} "
            f"subjects{dropped}",
            "",
            *(f"{row[0]:8}" + "".join(cell.rjust(width) for cell in row[1:]) for row in rows),
            "",
            f"{_ERRORS[settings['error']]} with sd {self['error_sd']:.4g}, {source}.",
            f"Method {settings['method']}." + f" Components: {', '.join(sizes)}." * bool(sizes),
            *verdict_lines(self["warnings"]),
        ]
        return "\n".join(lines)


def summarise(fit: "DeconvolutionFit", result: Result) -> DeconvolutionSummary:
    def described(mean: float, sd: float, quantiles: np.ndarray) -> dict[str, float]:
        named = {f"{share:.0%}": float(x) for share, x in zip(_SHARES, quantiles, strict=True)}
        return {"mean": float(mean), "sd": float(sd), **named}

    data, means, components = result.measurements, result.subjects.means, {}
    if isinstance(result.density, Mixtures):
        sizes, counts = np.unique((result.density.weights > 0).sum(-1), return_counts=True)
        components = dict(zip(map(str, sizes), (counts / counts.sum()).tolist(), strict=True))
    measured = result.origin + result.scale * np.r_[means.mean(), np.quantile(means, _SHARES)]
    return DeconvolutionSummary(
        family=FAMILY,
        y=data.label,
        values=len(data.y),
        subjects=len(data.counts),
        rows_dropped=data.rows_dropped,
        converged=fit.converged,
        warnings=list(result.doubts),
        true=described(fit.mean, fit.sd, fit.quantile(_SHARES)),
        measured=described(measured[0], result.scale * means.std(ddof=1), measured[1:]),
        error_sd=fit.error_sd,
        error_estimated=result.error_estimated,
        components=components,
        run=dict(result.record),
        settings=asdict(result.settings),
    )
