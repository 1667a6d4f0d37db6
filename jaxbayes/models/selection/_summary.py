"""The summary of a selection, as data and as text."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxbayes._errors import in_brief
from jaxbayes.io._report import verdict_lines
from jaxbayes.models.selection._storage import FAMILY, Result

if TYPE_CHECKING:
    from jaxbayes.models.selection._fit import SelectionFit

_LEAST_SHOWN, _MODELS_SHOWN = 15, 3


class SelectionSummary(dict[str, Any]):
    """A plain dict of JSON values that prints as a report."""

    def __repr__(self) -> str:
        dropped = f" ({self['rows_dropped']} dropped)" if self["rows_dropped"] else ""
        table = pd.DataFrame(self["variables"]).set_index("name").rename_axis(None)
        shown = table.nlargest(max(_LEAST_SHOWN, len(self["selected"])), "probability")
        groups = [in_brief(names, 4) for names in self["credible_sets"] if len(names) > 1]
        lines = [
            f"Selection for {self['y']}: {self['rows']} rows{dropped}, "
            f"{len(self['selected'])} of {len(table)} columns selected",
            "",
            "The likeliest columns (lower to upper is a 90% interval):",
            shown.to_string(
                float_format="{:.4g}".format, formatters={"probability": "{:.3f}".format}
            ),
            "",
            *(f"95% sure to have one in: {group}" for group in groups),
            "The likeliest models:",
            *map(_model_line, self["top_models"]),
            "",
            *([f"Set aside: {in_brief(self['set_aside'])}."] if self["set_aside"] else []),
            f"Noise sd {self['sigma']:.4g}. {_run_line(self['settings']['method'], self['run'])}",
            *verdict_lines(self["warnings"]),
        ]
        return "\n".join(lines)


def _model_line(model: dict[str, Any]) -> str:
    return f"  {model['probability']:.3f}  {', '.join(map(str, model['columns'])) or 'no columns'}"


def _run_line(method: str, run: dict[str, Any]) -> str:
    if "models" in run:
        return f"Enumerated {run['models']} models."
    line = f"Method {method}, {run['sweeps']} sweeps."
    if "standard_error" in run:
        return f"{line} Probabilities have standard errors of up to {run['standard_error']:.3f}."
    return f"{line} Its probabilities lie too near 0 and 1."


def summarise(fit: "SelectionFit", result: Result) -> SelectionSummary:
    table = fit.coefficient_intervals().rename(columns={"mean": "coefficient"})
    table.insert(0, "probability", fit.inclusion_probabilities)
    models = fit.top_models(_MODELS_SHOWN).itertuples(index=False)
    always = [result.encoding.names[j] for j in result.posterior.forced]
    return SelectionSummary(
        family=FAMILY,
        y=result.y_label,
        rows=result.rows,
        rows_dropped=result.rows_dropped,
        converged=fit.converged,
        warnings=list(result.doubts),
        selected=fit.selected,
        variables=table.reset_index(names="name").to_dict("records"),
        intercept=fit.intercept,
        sigma=float(result.posterior.sigma.mean()),
        credible_sets=fit.credible_sets(),
        top_models=[{"columns": list(names), "probability": share} for names, share in models],
        set_aside=list(result.set_aside),
        run=dict(result.record),
        settings={**asdict(result.settings), "always": always},
    )
