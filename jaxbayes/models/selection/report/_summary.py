"""The summary of a selection, as data and as text."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from jaxbayes._errors import in_brief
from jaxbayes.io._report import ELBO_IN_WORDS, Listing, Part, Summary
from jaxbayes.models.selection._result import FAMILY, Result

_LEAST_SHOWN, MODELS_SHOWN = 15, 3


class SelectionSummary(Summary):
    """Each column's probability and coefficient, the likeliest models, and the run."""

    def _title(self) -> str:
        chosen = f"{len(self['selected'])} of {len(self['variables'])} columns selected"
        return f"Selection for {self['y']}: {self._rows_in_words()}, {chosen}"

    def _findings(self) -> list[Part]:
        numbers = "coefficient", "lower", "upper"
        ranked = sorted(self["variables"], key=lambda row: -row["probability"])
        columns = [
            [str(row["name"]), f"{row['probability']:.3f}", *(f"{row[n]:.4g}" for n in numbers)]
            for row in ranked[: max(_LEAST_SHOWN, len(self["selected"]))]
        ]
        models = [
            [f"{model['probability']:.3f}", ", ".join(map(str, model["columns"])) or "no columns"]
            for model in self["top_models"]
        ]
        groups = [in_brief(names, 4) for names in self["credible_sets"] if len(names) > 1]
        return [
            Listing(
                "The likeliest columns (lower to upper is a 90% interval)",
                [["", "probability", *numbers], *columns],
                [0],
            ),
            *(f"95% sure to have one in: {group}" for group in groups),
            Listing("The likeliest models", [["probability", "columns"], *models], [1]),
            *([f"Set aside: {in_brief(self['set_aside'])}."] if self["set_aside"] else []),
        ]

    def _run(self) -> list[Part]:
        return [
            f"Noise sd {self['sigma']:.4g}. {_run_line(self['settings']['method'], self['run'])}"
        ]

    def _meanings(self) -> list[str]:
        if "models" in self["run"]:
            return [
                "Every model was weighed. Each weight is an importance-sampling estimate, so the "
                "probabilities move slightly under another seed."
            ]
        if "standard_error" not in self["run"]:
            return [ELBO_IN_WORDS]
        return [
            "A standard error says how far a probability would move under another seed. Up to "
            "0.04 is accepted. Independent chains are compared too, and here differed by at most "
            f"{self['run']['gap']:.3f}."
        ]


def _run_line(method: str, run: dict[str, Any]) -> str:
    """A sentence on how the method ran, and how far to trust it."""
    if "models" in run:
        return f"Enumerated {run['models']} models."
    line = f"Method {method}, {run['sweeps']} sweeps{' in float64' * ('precision' in run)}."
    if "standard_error" in run:
        return f"{line} Probabilities have standard errors of up to {run['standard_error']:.3f}."
    return f"{line} Its probabilities lie too near 0 and 1."


def summarise(
    result: Result,
    variables: pd.DataFrame,
    top_models: pd.DataFrame,
    credible_sets: list[list[Any]],
) -> SelectionSummary:
    """`variables` has each column's probability, coefficient, lower and upper."""
    models = top_models.itertuples(index=False)
    always = [result.encoding.names[j] for j in result.posterior.forced]
    return SelectionSummary(
        family=FAMILY,
        y=result.y_label,
        rows=result.rows,
        rows_dropped=result.rows_dropped,
        converged=not result.warnings,
        warnings=list(result.warnings),
        selected=result.selected,
        variables=variables.reset_index(names="name").to_dict("records"),
        intercept=result.intercept,
        sigma=float(result.posterior.sigma.mean()),
        credible_sets=credible_sets,
        top_models=[{"columns": list(names), "probability": share} for names, share in models],
        set_aside=list(result.set_aside),
        run=dict(result.record),
        settings={**asdict(result.settings), "always": always},
    )
