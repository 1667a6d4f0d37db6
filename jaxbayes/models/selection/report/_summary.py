"""The summary of a selection, as data and as text."""

import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import in_brief
from jaxbayes._printable import printable
from jaxbayes.io._report import ELBO_IN_WORDS, Listing, Part, Summary
from jaxbayes.models.selection._result import FAMILY, Result

_LEAST_SHOWN, MODELS_SHOWN = 15, 3
SET_COVERAGE = 0.95
IF_IN = "coefficient_if_in", "lower_if_in", "upper_if_in"
_LINE_WIDTH = 70


class SelectionSummary(Summary):
    """Each column's probability and effect, the credible sets, the likeliest models, and the run.

    One that an earlier release pickled lacks some keys, so those are read with `get`.
    """

    def _title(self) -> str:
        chosen = f"{len(self['selected'])} of {len(self['variables'])} columns selected"
        rows = self._rows_in_words()
        if self.get("from_summaries"):
            rows = f"summaries of {rows}"
        if weight := self.get("total_weight"):
            rows += f" of total weight {weight:.6g}"
        return f"Selection for {self['y']}: {rows}, {chosen}"

    def _findings(self) -> list[Part]:
        models = [
            [
                f"{model['probability']:.3f}",
                ", ".join(self._terms(model["columns"])) or "no columns",
            ]
            for model in self["top_models"]
        ]
        size = self.get("expected_columns")
        return [
            *self._columns(),
            *self._text_columns(),
            *self._sets(),
            Listing("The likeliest models", [["probability", "columns"], *models], [1]),
            *([] if size is None else [f"The expected number of columns is {size:.1f}."]),
            *([f"Set aside: {in_brief(self['set_aside'])}."] if self["set_aside"] else []),
        ]

    def _terms(self, names: list[Any]) -> list[str]:
        """These columns, with the levels of text that goes in whole under the text's own name."""
        whole = {level: text["name"] for text in self._whole_text() for level in text["levels"]}
        return list(dict.fromkeys(str(whole.get(name, name)) for name in names))

    def _whole_text(self) -> list[dict[str, Any]]:
        """The text columns whose several levels go in and out together."""
        together = self["settings"].get("levels") == "together"
        return (
            [text for text in self["text_columns"] if len(text["levels"]) > 1] if together else []
        )

    def _effect_in_words(self) -> str:
        """What a coefficient is a change in."""
        likelihood = self["settings"].get("likelihood", "normal")
        if likelihood == "bernoulli":
            return f"the log odds that {self['y']} is {self['outcomes'][1]}"
        if likelihood != "normal":
            return f"the log of the mean of {self['y']}"
        return "y, in sds for one sd of a column" if self.get("from_summaries") else self["y"]

    def _columns(self) -> list[Part]:
        ranked = sorted(self["variables"], key=lambda row: -row["probability"])
        rows = [
            [str(row["name"]), f"{row['probability']:.3f}", *(_figure(row.get(n)) for n in IF_IN)]
            for row in ranked[: max(_LEAST_SHOWN, len(self["selected"]))]
        ]
        caption = "The likeliest columns, each with its effect if it is in, and a 90% interval"
        table = Listing(caption, [["", "probability", "effect", "lower", "upper"], *rows], [0])
        is_plain = self._effect_in_words() == self["y"]
        return [table] if is_plain else [f"Effects are on {self._effect_in_words()}.", table]

    def _text_columns(self) -> list[Part]:
        ranked = sorted(self.get("text_columns", []), key=lambda text: -text["probability"])
        rows = [
            [str(text["name"]), f"{text['probability']:.3f}", str(len(text["levels"]))]
            for place, text in enumerate(ranked)
            if len(text["levels"]) > 1 and (place < _LEAST_SHOWN or text["probability"] >= 0.5)
        ]
        heading = ["", "probability", "levels"]
        return [Listing("Text columns as a whole", [heading, *rows], [0])] if rows else []

    def _sets(self) -> list[Part]:
        rows = []
        for number, found in enumerate(self.get("sets", []), 1):
            names = printable(", ".join(self._terms(found["columns"])))
            first, *rest = textwrap.wrap(names, _LINE_WIDTH, break_long_words=False) or [names]
            rows.append([str(number), f"{found['coverage']:.3f}", f"{found['purity']:.2f}", first])
            rows += [["", "", "", line] for line in rest]
        caption = (
            "Credible sets, each 95% sure to have a column in (purity is the least correlation)"
        )
        return [Listing(caption, [["set", "coverage", "purity", "columns"], *rows], [3])] * bool(
            rows
        )

    def _run(self) -> list[Part]:
        noise = "" if self["sigma"] is None else f"Noise sd {self['sigma']:.4g}. "
        if dispersion := self.get("dispersion"):
            noise = f"The variance is mean + mean^2 / {dispersion:.3g}. "
        return [noise + _run_line(self["settings"]["method"], self["run"])]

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


def _figure(value: float | None) -> str:
    """A column that no draw has has no effect to show."""
    return "" if value is None else f"{value:.4g}"


def _run_line(method: str, run: dict[str, Any]) -> str:
    """A sentence on how the method ran, and how far to trust it."""
    if "models" in run:
        return f"Enumerated {run['models']} models."
    among = f" among the {run['working_set']} likeliest columns" if "working_set" in run else ""
    line = f"Method {method}, {run['sweeps']} sweeps{among}{' in float64' * ('precision' in run)}."
    if "standard_error" in run:
        return f"{line} Probabilities have standard errors of up to {run['standard_error']:.3f}."
    return f"{line} Its probabilities lie too near 0 and 1."


def summarise(
    result: Result, variables: pd.DataFrame, top_models: pd.DataFrame
) -> SelectionSummary:
    """`variables` has each column's probability, and its coefficient in all and if it is in."""
    models, posterior, names = (
        top_models.itertuples(index=False),
        result.posterior,
        result.encoding.names,
    )
    records = variables.astype(object).where(variables.notna(), None)
    sets = [
        found._asdict() | {"columns": [names[j] for j in found.columns]}
        for found in posterior.credible_sets(SET_COVERAGE)
    ]
    chances = result.group_probabilities
    text_columns = [
        {
            "name": source.name,
            "probability": float(chances.loc[source.name]),
            "levels": source.names,
        }
        for source in result.encoding.sources
        if source.levels
    ]
    return SelectionSummary(
        family=FAMILY,
        y=result.y_label,
        outcomes=result.outcomes,
        rows=result.rows,
        rows_dropped=result.rows_dropped,
        total_weight=result.total_weight,
        from_summaries=result.from_summaries,
        converged=not result.warnings,
        warnings=list(result.warnings),
        selected=result.selected,
        expected_columns=float(chances.sum()),
        variables=records.reset_index(names="name").to_dict("records"),
        text_columns=text_columns,
        intercept=result.intercept,
        sigma=float(posterior.sigma.mean()) if result.settings.likelihood == "normal" else None,
        dispersion=None if posterior.dispersion is None else float(np.median(posterior.dispersion)),
        credible_sets=[list(found["columns"]) for found in sets],
        sets=sets,
        top_models=[{"columns": list(columns), "probability": share} for columns, share in models],
        set_aside=list(result.set_aside),
        run=dict(result.record),
        settings={**asdict(result.settings), "always": [names[j] for j in posterior.forced]},
    )
