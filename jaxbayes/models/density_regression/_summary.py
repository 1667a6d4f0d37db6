"""The summary of a density regression, as data and as text."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes._errors import in_brief
from jaxbayes.io._report import verdict_lines
from jaxbayes.models.density_regression._storage import FAMILY, Result


class DensityRegressionSummary(dict[str, Any]):
    """A plain dict of JSON values that prints as a report."""

    def __repr__(self) -> str:
        dropped = f" ({self['rows_dropped']} dropped)" if self["rows_dropped"] else ""
        sizes = [f"{size} ({share:.0%})" for size, share in self["sizes"].items()]
        lines = [
            f"Density of {self['y']} given {in_brief(self['columns'], 4)}: {self['rows']} rows"
            + dropped,
            "",
            "expert   share      mean y    noise sd",
            *(
                f"{index:6}{expert['share']:8.1%}{expert['mean']:12.5g}{expert['sd']:12.4g}"
                for index, expert in enumerate(self["experts"])
            ),
            "",
            f"Numbers of experts behind the predictions: {', '.join(sizes)}.",
            *verdict_lines(self["warnings"]),
        ]
        return "\n".join(lines)


def summarise(result: Result) -> DensityRegressionSummary:
    fit, scaling, names = result.fits[0], result.scaling, result.encoding.names
    predictive = fit.at(scaling.design(result.x))
    gate = np.exp(predictive.log_weights) + 1e-300
    means = scaling.restored(np.average(predictive.locations, 0, gate))
    sds = scaling.scales[-1] * np.sqrt(fit.rates / fit.shapes)
    sizes = np.bincount([len(each.rates) for each in result.fits], result.weights)
    columns = [names[j] for j in scaling.used]
    return DensityRegressionSummary(
        family=FAMILY,
        y=result.y_label,
        columns=columns,
        rows=result.rows,
        rows_dropped=result.rows_dropped,
        set_aside=[*result.encoding.labels, *(name for name in names if name not in columns)],
        converged=not result.doubts,
        warnings=list(result.doubts),
        experts=[
            dict(zip(("share", "mean", "sd"), row, strict=True))
            for row in np.column_stack([gate.mean(0), means, sds]).tolist()
        ],
        sizes={str(size): float(sizes[size]) for size in np.flatnonzero(sizes)},
        run=dict(result.record),
        settings=asdict(result.settings),
    )
