"""`summarise_features`: what a run says of a block, from its active slots alone."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes._errors import InputError, central_shares, in_brief, warn
from jaxbayes._printable import printable
from jaxbayes.ppl._convergence import columns_of, diagnose
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group

_BINDING_SHARE, _LOST_SHARE = 0.01, 0.15
_LOG_NEGLIGIBLE = -30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """It is `cut_off` if its count's prior goes on past the capacity, with a share `lost` there.

    It `has_gaps` if that prior rules out a count between two that it allows.
    """

    group: Group = field(metadata={"static": True})
    cut_off: Bool[Array, ""]
    lost: Float[Array, ""]
    has_gaps: Bool[ArrayLike, ""] = False


Blocks = dict[str, Block]


def blocks_of(target: Target) -> Blocks:
    """Other sites on which a count depends are at 0, unconstrained."""
    blocks = {}
    for name, group in target.blocks.items():
        beyond = target.log_counts(target.blank, name, 10 * group.capacity)[group.capacity + 1 :]
        allowed = target.log_counts(target.blank, name) > _LOG_NEGLIGIBLE
        has_gaps = jnp.diff(jnp.pad(allowed, 1)).sum() > 2
        blocks[name] = Block(group, jnp.isfinite(beyond).any(), jnp.exp(beyond).sum(), has_gaps)
    return blocks


def warn_of_count_priors(blocks: Blocks) -> None:
    """For a block whose capacity cuts off much of its count's prior, or whose prior has gaps."""
    for name, block in blocks.items():
        if block.has_gaps:
            warn(gaps_warning(name))
        if block.lost > _LOST_SHARE:
            warn(
                f"{block.lost:.0%} of the prior of {name!r} lies past its {block.group.capacity} "
                "slots, and is cut off. Raise its capacity."
            )


def gaps_warning(name: str) -> str:
    """For a block whose count cannot reach every value that its prior allows."""
    return (
        f"The prior of the count of {name!r} has gaps, which a chain cannot cross, since the count "
        "moves by one at a time. Use smc, or a prior without gaps."
    )


def capacity_warnings(blocks: Blocks, samples: dict[str, Any]) -> dict[str, Any]:
    """Messages, and whether each holds."""
    return {
        f"Over {_BINDING_SHARE:.0%} of the draws fill all {block.group.capacity} slots of "
        f"{name!r}, so its count was cut off. Raise its capacity.": (
            block.cut_off & (samples[name].all(-1).mean() > _BINDING_SHARE)
        )
        for name, block in blocks.items()
    }


@dataclass(frozen=True)
class FeatureSummary:
    """What the draws say of one block.

    Attributes:
        counts: The probability of each number of features.
        inclusion: Each slot's probability of being active.
        draws: A row for each active slot of each draw, and a column for each number in it.
        sites: The mean, sd and interval of each of those columns.
        diagnostics: R-hat and ESS of each block's count, the log-likelihood and the outer sites.
        warnings: The reasons to doubt the draws.
    """

    counts: pd.Series
    inclusion: pd.Series
    draws: pd.DataFrame
    sites: pd.DataFrame
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """False if there is a reason to doubt the draws."""
        return not self.warnings

    def __repr__(self) -> str:
        seen = ", ".join(f"{j} ({p:.1%})" for j, p in self.counts.items() if p >= 0.0005)
        parts = [f"Number of features: {seen}", self.sites.to_string(float_format="%.4g")]
        if (diagnostics := getattr(self, "diagnostics", None)) is not None:
            parts.append(diagnostics.to_string(float_format="%.4g", max_rows=20))
        parts += [f"Warning: {printable(warning)}" for warning in self.warnings]
        # pandas has escaped the line breaks within its tables' names.
        return printable("\n\n".join(parts), keep="\n")


def summarise_features(run: Any, name: str | None = None, *, prob: float = 0.9) -> FeatureSummary:
    """Summarise a block's active slots, and warn if there is a reason to doubt the draws.

    Args:
        run: An `MCMC` that has run with `RJMCMC`, or the result of `smc`.
        name: The block's, if the model has several.
        prob: Of the equal-tailed intervals.
    """
    shares, blocks = central_shares(prob), getattr(getattr(run, "sampler", run), "_blocks", None)
    if not blocks:
        raise InputError("run must come from RJMCMC or smc, on a model with a block of features.")
    if name is None and len(blocks) == 1:
        (name,) = blocks
    if name is None or name not in blocks:
        raise InputError(f"name must be one of the blocks {in_brief(blocks)}; got {name!r}.")
    samples = jax.device_get(run.get_samples() if hasattr(run, "sampler") else run.samples)
    binding = capacity_warnings({name: blocks[name]}, samples)
    warnings = [warning for warning, holds in binding.items() if holds]
    if hasattr(run, "sampler"):
        diagnostics, doubts = diagnose(
            run.sampler, run.get_samples(True), run.get_extra_fields(True)
        )
        warnings += [*doubts, *(gaps_warning(each) for each in blocks if blocks[each].has_gaps)]
    else:
        diagnostics = pd.Series(run._ess, dtype=float).to_frame("ess")
        if not (run.converged or warnings):
            warnings.append("smc did not converge. Raise `particles` or `max_sweeps`.")
    for warning in warnings:
        warn(warning)

    active = samples[name]
    columns: dict[str, np.ndarray] = {}
    for site in blocks[name].group.sites:
        values = np.moveaxis(samples[site.name], 1 + site.axis, 1)[active]
        columns.update(columns_of(site.name, values, 1))
    draws = pd.DataFrame(
        columns, pd.MultiIndex.from_arrays(active.nonzero(), names=["draw", "slot"])
    )
    lower, upper = (draws.astype(float).quantile(share) for share in shares)
    counts = np.bincount(active.sum(1), minlength=active.shape[1] + 1) / len(active)
    return FeatureSummary(
        pd.Series(counts, name="probability").rename_axis("count"),
        pd.Series(active.mean(0), name="probability").rename_axis("slot"),
        draws,
        pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}),
        diagnostics,
        tuple(warnings),
    )
