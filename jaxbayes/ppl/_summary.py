"""`summarise_features`: what a run says of a block, from its active slots alone."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxbayes._errors import InputError, central_shares, in_brief, warn
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group

_BINDING_SHARE, _LOST_SHARE = 0.01, 0.15


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """It is `cut_off` if its count's prior goes on past the capacity, with a share `lost` there."""

    group: Group = field(metadata={"static": True})
    cut_off: Bool[Array, ""]
    lost: Float[Array, ""]


Blocks = dict[str, Block]


def blocks_of(target: Target) -> Blocks:
    """Other sites on which a count depends are at 0, unconstrained."""
    blocks = {}
    for name, group in target.blocks.items():
        beyond = target.log_counts(target.blank, name, 10 * group.capacity)[group.capacity + 1 :]
        blocks[name] = Block(group, jnp.isfinite(beyond).any(), jnp.exp(beyond).sum())
    return blocks


def warn_of_lost_priors(blocks: Blocks) -> None:
    """For a block whose capacity cuts off much of its count's prior."""
    for name, block in blocks.items():
        if block.lost > _LOST_SHARE:
            warn(
                f"{block.lost:.0%} of the prior of {name!r} lies past its {block.group.capacity} "
                "slots, and is cut off. Raise its capacity."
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
    """

    counts: pd.Series
    inclusion: pd.Series
    draws: pd.DataFrame
    sites: pd.DataFrame

    def __repr__(self) -> str:
        seen = ", ".join(f"{j} ({p:.1%})" for j, p in self.counts.items() if p >= 0.0005)
        return f"Number of features: {seen}\n\n{self.sites.to_string(float_format='%.4g')}"


def summarise_features(run: Any, name: str | None = None, *, prob: float = 0.9) -> FeatureSummary:
    """Summarise a block's active slots, and warn if its capacity binds.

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
    for warning, holds in capacity_warnings({name: blocks[name]}, samples).items():
        if holds:
            warn(warning)

    active, columns = samples[name], {}
    for site in blocks[name].group.sites:
        values = np.moveaxis(samples[site.name], 1 + site.axis, 1)[active]
        for index in np.ndindex(values.shape[1:]):
            columns[site.name + (str(list(index)) if index else "")] = values[:, *index]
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
    )
