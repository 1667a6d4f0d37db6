"""The summary of a model's fit, as data and as text."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbayes._errors import in_brief
from jaxbayes.io._report import CHAINS_IN_WORDS, Listing, Part, Summary
from jaxbayes.ppl.fit._result import FAMILY, Result
from jaxbayes.ppl.fit._verdict import MAX_FEATURE_R_HAT, traces_of

_ROWS_SHOWN, _NUMBERS_SHOWN, _COUNTS_SHOWN, _LEAST_PROBABILITY = 20, 3, 10, 0.2
_RESTARTS_IN_WORDS = (
    "The draws are from the restarts whose ELBO, a lower bound on the log evidence, is near the "
    "best. At least two must be. They only approximate the posterior, and tend to be too sure."
)


class Findings(NamedTuple):
    """Of one block. Its `catalogue` was matched `by` these sites, or by slot if there are none."""

    counts: pd.Series
    by: tuple[str, ...]
    catalogue: pd.DataFrame


class ModelSummary(Summary):
    """Each block's count and catalogue, the other sites, and the run."""

    @property
    def _is_variational(self) -> bool:
        return "elbo" in self["run"]

    def _title(self) -> str:
        chains, draws = self["settings"]["chains"], self["settings"]["draws"]
        if self._is_variational:
            return f"Variational fit: {chains} restart{'s' * (chains > 1)} of {draws} draws"
        return f"Model fit: {chains} chain{'s' * (chains > 1)} of {draws} draws"

    def _findings(self) -> list[Part]:
        parts = [part for block in self["blocks"] for part in _block_parts(block)]
        sites = self["sites"]
        rows = [
            [row["name"], _interval(row["mean"], row["lower"], row["upper"]), *_checks(row)]
            for row in sites[:_ROWS_SHOWN]
        ]
        some = f", the first {len(rows)} of {len(sites)}" * (len(sites) > len(rows))
        header = ["", "mean (90% interval)", "R-hat", "ESS"]
        table = [row[:2] if self._is_variational else row for row in [header, *rows]]
        parts.append(Listing(f"Counts, log-likelihood and outer sites{some}", table, [0]))
        if (evidence := self["run"].get("log_evidence")) is not None:
            error = _number(self["run"].get("log_evidence_error"), ".2g")
            parts.append(f"Log evidence {evidence:.2f}, with a standard error of {error}.")
        return parts

    def _run(self) -> list[Part]:
        words = [
            f"{name.replace('_', ' ')} {_number(value, '.4g')}"
            for name, value in sorted(self["run"].items())
            if not name.startswith("log_evidence")
        ]
        return [f"Run: {', '.join(words)}."] if words else []

    def _meanings(self) -> list[str]:
        if self._is_variational:
            return [_RESTARTS_IN_WORDS]
        features = (
            "The chains are also compared by how many features they hold in each region of a "
            f"block's values. The largest of those R-hats may be up to {MAX_FEATURE_R_HAT}."
        )
        return [CHAINS_IN_WORDS, *[features] * bool(self["blocks"])]


def summarise(
    result: Result,
    findings: Mapping[str, Findings],
    diagnostics: pd.DataFrame,
    warnings: list[str],
) -> ModelSummary:
    """A number that is not finite becomes None, since JSON has none."""
    blocks = [
        {
            "name": name,
            "counts": counts.tolist(),
            "by": list(by),
            "catalogue": _records(catalogue if by else catalogue.reset_index()),
            "r_hat": _plain(diagnostics["r_hat"].get(f"{name}_features", np.nan)),
        }
        for name, (counts, by, catalogue) in findings.items()
    ]
    traces = traces_of(result)
    with np.errstate(invalid="ignore"):
        bounds = [np.quantile(trace.astype(float), [0.05, 0.95]) for trace in traces.values()]
    sites = diagnostics.loc[list(traces)]
    sites = sites.assign(lower=[a for a, _ in bounds], upper=[b for _, b in bounds])
    return ModelSummary(
        family=FAMILY,
        converged=not warnings,
        warnings=list(warnings),
        blocks=blocks,
        sites=_records(sites.reset_index(names="name")),
        run={n: _plain(a) for n, a in result.record.items() if not np.ndim(a) and n != "orders"},
        settings=result.settings,
    )


def _plain(value: Any) -> Any:
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{str(n): _plain(a) for n, a in row.items()} for row in table.to_dict("records")]


def _block_parts(block: dict[str, Any]) -> list[Part]:
    name, counts = block["name"], np.array(block["counts"])
    likeliest = np.sort(np.argsort(-counts, kind="stable")[:_COUNTS_SHOWN])
    seen = ", ".join(f"{j} ({counts[j]:.1%})" for j in likeliest if counts[j] >= 0.0005)
    rest = 1 - counts[likeliest].sum()
    count = f"Features of {name!r}: {seen}" + f", others ({rest:.1%})" * int(rest >= 0.0005) + "."
    likely = [row for row in block["catalogue"] if row["probability"] >= _LEAST_PROBABILITY]
    by = in_brief(block["by"]) or "slot"
    if not likely:
        return [count, f"Matched by {by}, none has a probability of {_LEAST_PROBABILITY} or more."]
    least = sorted(row["probability"] for row in likely)[-_ROWS_SHOWN:][0]
    shown = [row for row in likely if row["probability"] >= least][:_ROWS_SHOWN]
    slot = [] if block["by"] else ["slot"]
    numbers = list(shown[0])[len(slot) + 1 : -1 : 3][:_NUMBERS_SHOWN]
    rows = [
        [
            *(str(row[a]) for a in slot),
            f"{row['probability']:.3f}",
            *(_interval(row[a], row[f"{a}_lower"], row[f"{a}_upper"]) for a in numbers),
            _number(row["r_hat"], ".2f"),
        ]
        for row in shown
    ]
    some = f"; {len(shown)} of {len(likely)} rows" * (len(likely) > len(shown))
    caption = f"Matched by {by}, with medians and 90% intervals{some}"
    return [count, Listing(caption, [[*slot, "probability", *numbers, "R-hat"], *rows])]


def _checks(row: dict[str, Any]) -> list[str]:
    return [_number(row["r_hat"], ".2f"), _number(row["ess"], ".0f")]


def _number(value: Any, form: str) -> str:
    return "-" if value is None else format(value, form if isinstance(value, float) else "")


def _interval(centre: float | None, lower: float | None, upper: float | None) -> str:
    """With enough digits to tell its ends apart."""
    if centre is None or lower is None or upper is None:
        return "-"
    size = max(abs(lower), abs(upper))
    digits = 2 + math.ceil(math.log10(size / (upper - lower))) if upper > lower else 6
    form = f".{min(max(digits, 3), 12)}g"
    return f"{centre:{form}} ({lower:{form}} to {upper:{form}})"
