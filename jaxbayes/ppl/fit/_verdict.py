"""Whether the draws of a user's model can be trusted."""

import jax
import numpy as np
import pandas as pd

from jaxbayes._errors import in_brief
from jaxbayes.ppl._convergence import LEAST_DRAWS, MOST_DIVERGING, columns_of, frozen_warning
from jaxbayes.ppl._round_trips import tempering_warnings
from jaxbayes.ppl._summary import capacity_warnings, gaps_warning
from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.fit._windows import worst_window
from jaxbayes.ppl.orders._checks import order_warnings
from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning

# Looser than for one trace, since it bounds the largest of up to hundreds of R-hats.
MAX_FEATURE_R_HAT = 1.1
_CURE = "Run for longer. If the chains sit in different modes, raise `temperatures` for tempering."


def judge(result: Result) -> tuple[pd.DataFrame, list[str]]:
    """The table of R-hat and ESS, and every reason for doubt, the engine's too. It emits nothing.

    The table has a row for each of `traces_of`. A row `<block>_features` has the largest R-hat of
    the number of features in a window of the block's values.
    """
    result = jax.device_get(result)
    traces = traces_of(result)
    warnings = result.engine_warnings
    if result.is_variational:
        return _judge_restarts(result, traces)
    if reason := _why_unfit_to_judge(result, traces):
        unknown = pd.DataFrame(np.nan, list(traces), ["mean", "sd", "r_hat", "ess"])
        return unknown, [*warnings, reason]

    warnings += order_warnings(result.record, result.samples) + tempering_warnings(result.record)
    table = convergence_table(traces, result.subchains)
    if frozen := _frozen(result):
        warnings.append(frozen_warning(frozen))
    elif warning := convergence_warning(table, result.subchains):
        warnings.append(f"{warning} {_CURE}")
    for name, block in result.blocks.items():
        window = worst_window(result, name)
        table.loc[f"{name}_features"] = np.nan, np.nan, window.r_hat, np.nan
        if window.r_hat > MAX_FEATURE_R_HAT:
            warnings.append(
                f"The chains hold different features of {name!r}. Their halves have from "
                f"{window.fewest:.2f} to {window.most:.2f} features {window.region}: an R-hat of "
                f"{window.r_hat:.2f}, above {MAX_FEATURE_R_HAT}. {_CURE}"
            )
        if block.has_gaps:
            warnings.append(gaps_warning(name))
    binding = capacity_warnings(result.blocks, result.samples)
    warnings += [text for text, holds in binding.items() if holds]
    if (share := np.mean(result.diverging)) > MOST_DIVERGING:
        warnings.append(
            f"NUTS diverged in {share:.0%} of the draws, so it may have missed a narrow part of "
            "the posterior. Write hierarchical sites in the non-centred form."
        )
    return table, list(dict.fromkeys(warnings))


def _judge_restarts(
    result: Result, traces: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, list[str]]:
    """Independent draws have no R-hat or ESS. The engine has compared the restarts' ELBOs."""
    with np.errstate(invalid="ignore"):
        rows = {name: [a.mean(dtype=float), a.std(dtype=float)] for name, a in traces.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd"])
    binding = capacity_warnings(result.blocks, result.samples)
    warnings = [
        *result.engine_warnings,
        *filter(None, [_not_finite_warning(result, traces)]),
        *(gaps_warning(name) for name, block in result.blocks.items() if block.has_gaps),
        *(text for text, holds in binding.items() if holds),
    ]
    return table.assign(r_hat=np.nan, ess=np.nan), warnings


def traces_of(result: Result) -> dict[str, np.ndarray]:
    """The counts, the log-likelihood and each number of the outer sites, as (chain, draw)."""
    traces = {f"{name}_count": result.samples[name].sum(-1) for name in result.blocks}
    traces["log_likelihood"] = result.log_likelihood
    for name in result.outer:
        for label, trace in columns_of(name, result.samples[name], 2):
            traces[f"{label} (site)" if label in traces else label] = trace
    return traces


def is_too_short(result: Result) -> bool:
    """Whether the chains have too few draws to be halved and compared."""
    return np.shape(result.log_likelihood)[1] < max(LEAST_DRAWS, 2 * result.subchains)


def _why_unfit_to_judge(result: Result, traces: dict[str, np.ndarray]) -> str | None:
    if is_too_short(result):
        return "There are too few draws to judge. Run for longer."
    return _not_finite_warning(result, traces)


def _not_finite_warning(result: Result, traces: dict[str, np.ndarray]) -> str | None:
    broken = [name for name, trace in traces.items() if not np.isfinite(trace).all()]
    for block in result.blocks:
        active, sites = result.active(block), result.by_slot(block)
        broken += [name for name, a in sites.items() if not np.isfinite(a[active]).all()]
    if broken:
        return f"Some draws of {in_brief(broken)} are not finite. Look for NaN in the data."
    return None


def _frozen(result: Result) -> list[str]:
    """The continuous sites that never change. In a block, features that never die show that."""
    numbers, frozen = result.subchain_draws(), []
    for name in result.outer:
        values = result.samples[name].reshape(result.log_likelihood.size, -1)
        if values.dtype.kind == "f" and values.size and _is_constant(values[numbers]).all():
            frozen.append(name)
    for name, block in result.blocks.items():
        lasting, sites = result.active(name)[numbers].all(2), result.by_slot(name)
        # A subchain is so short that a rare feature may last through it without a move.
        if lasting.any(-1).all():
            continuous = [site.name for site in block.group.sites if not site.discrete]
            frozen += [a for a in continuous if _is_constant(sites[a][numbers])[lasting].all()]
    return frozen


def _is_constant(values: np.ndarray) -> np.ndarray:
    """Along the draws of (chain, subchain, draw, ...)."""
    return (values == values[:, :, :1]).all(2)
