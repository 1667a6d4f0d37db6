"""The summary of a deconvolution, as data and as text."""

from dataclasses import asdict

import numpy as np

from jaxbayes.io._report import CHAINS_IN_WORDS, ELBO_IN_WORDS, Listing, Part, Summary
from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._result import FAMILY, Result

_SHARES = 0.05, 0.25, 0.5, 0.75, 0.95
_ERRORS = {
    "gaussian": "Normal error",
    "laplace": "Laplace error",
    "unknown": "Error of unknown shape",
}


class DeconvolutionSummary(Summary):
    """The true and the measured values described, the error, and how the run went."""

    def _title(self) -> str:
        dropped = f" ({self['rows_dropped']} rows dropped)" if self["rows_dropped"] else ""
        counts = f"{self['values']} values of {self['subjects']} subjects"
        return f"Deconvolution of {self['y']}: {counts}{dropped}"

    def _findings(self) -> list[Part]:
        true = self["true"]
        # Enough digits to show the spread, however far from 0 the values are.
        digits = 4 + int(np.log10(1 + abs(true["mean"]) / true["sd"]))
        rows = [
            [name, *(f"{x:.{digits}g}" for x in self[name].values())]
            for name in ("true", "measured")
        ]
        source = "estimated from the replicates" if self["error_estimated"] else "as given"
        return [
            Listing(
                "The subjects' values, without and with their error", [["", *true], *rows], [0]
            ),
            f"{_ERRORS[self['settings']['error']]} with sd {self['error_sd']:.4g}, {source}.",
        ]

    def _run(self) -> list[Part]:
        run, components = self["run"], self["components"]
        sizes = [f"{size} ({share:.0%})" for size, share in components.items() if share >= 0.05]
        line = f"Method {self['settings']['method']}."
        if sizes:
            line += f" Components: {', '.join(sizes)}."
        if "r_hat" in run:
            line += f" Worst R-hat {run['r_hat']:.3f}, least ESS {run['ess']:.0f}."
        return [line]

    def _meanings(self) -> list[str]:
        if not self["components"]:
            return ["This method is a formula: it has nothing to converge, and gives no bands."]
        return [
            "The distribution is a mixture of bell curves, its components. Each number of them is "
            "given with its weight in the result. They need not stand for real groups.",
            CHAINS_IN_WORDS if "r_hat" in self["run"] else ELBO_IN_WORDS,
        ]


def summarise(result: Result) -> DeconvolutionSummary:
    def described(mean: float, sd: float, quantiles: np.ndarray) -> dict[str, float]:
        named = {f"{share:.0%}": float(x) for share, x in zip(_SHARES, quantiles, strict=True)}
        return {"mean": float(mean), "sd": float(sd), **named}

    data, means, components = result.measurements, result.subjects.means, {}
    if isinstance(result.density, Mixtures):
        sizes, counts = np.unique((result.density.weights > 0).sum(-1), return_counts=True)
        components = dict(zip(map(str, sizes), (counts / counts.sum()).tolist(), strict=True))
    measured = described(
        result.origin + result.scale * means.mean(),
        result.scale * means.std(ddof=1),
        result.origin + result.scale * np.quantile(means, _SHARES),
    )
    return DeconvolutionSummary(
        family=FAMILY,
        y=data.label,
        values=len(data.y),
        subjects=len(data.counts),
        rows_dropped=data.rows_dropped,
        converged=not result.warnings,
        warnings=list(result.warnings),
        true=described(result.mean, result.sd, result.quantile(_SHARES)),
        measured=measured,
        error_sd=result.error_sd,
        error_estimated=result.error_estimated,
        components=components,
        run=dict(result.record),
        settings=asdict(result.settings),
    )
