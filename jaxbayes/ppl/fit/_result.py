"""The draws of a user's model, as an engine hands them over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxbayes.ppl._summary import Blocks
from jaxbayes.runtime._diagnostics import by_subchain

FAMILY = "model"
_SETTINGS = ("strategy", "seed", "thin", "temperatures")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Result:
    """A pytree, so that a pure engine can return it under `jit` and `vmap`.

    Attributes:
        samples: The latent and deterministic sites, as (chain, draw, ...). Idle slots hold draws
            from the prior.
        log_likelihood: As (chain, draw).
        diverging: As (chain, draw).
        outer: The latent sites outside the blocks, without those on which nothing depends.
        subchains: Above 1, a chain is a superchain, which has its subchains' draws in turn.
        warnings: The engine's own reasons to doubt the draws.
        record: How the run went, as numbers, text and small arrays.
        flags: Further warnings, and whether each holds, which may be traced.
        labelled: For a block, whether its slots have meanings of their own, as when slot j stands
            for column j. If so, chains must also agree on which slots are active.
    """

    samples: dict[str, Any]
    log_likelihood: Any
    diverging: Any
    blocks: Blocks
    outer: tuple[str, ...]
    subchains: int = 1
    warnings: Sequence[str] = ()
    record: Mapping[str, Any] = field(default_factory=dict)
    flags: Mapping[str, Bool[ArrayLike, ""]] = field(default_factory=dict)
    labelled: Mapping[str, Bool[ArrayLike, ""]] = field(default_factory=dict)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Text cannot be a leaf, so the record's goes with the static fields."""
        text = {name: value for name, value in self.record.items() if isinstance(value, str)}
        numbers = {name: value for name, value in self.record.items() if name not in text}
        draws = self.samples, self.log_likelihood, self.diverging, self.blocks
        static = tuple(self.outer), self.subchains, tuple(self.warnings), tuple(text.items())
        return (draws, numbers, dict(self.flags), dict(self.labelled)), static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Result":
        outer, subchains, warnings, text = static
        (samples, log_likelihood, diverging, blocks), numbers, flags, labelled = children
        rest = outer, subchains, warnings, dict(text) | numbers, flags, labelled
        return cls(samples, log_likelihood, diverging, blocks, *rest)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` has put before the chains."""
        return np.shape(self.log_likelihood)[:-2]

    @property
    def is_variational(self) -> bool:
        """Then its chains are restarts, whose draws are independent."""
        return "elbos" in self.record

    @property
    def latent(self) -> list[str]:
        """The sites that were sampled, as against deterministic ones and data that was left out."""
        inner = [site.name for block in self.blocks.values() for site in block.group.sites]
        return [*self.blocks, *inner, *self.outer]

    @property
    def engine_warnings(self) -> list[str]:
        """`warnings`, and the `flags` that hold."""
        return [*self.warnings, *(text for text, holds in self.flags.items() if holds)]

    @property
    def settings(self) -> dict[str, Any]:
        """The options that the draws and the record show."""
        chains, draws = np.shape(self.log_likelihood)
        known = {n: np.asarray(self.record[n]).item() for n in _SETTINGS if n in self.record}
        return {"chains": chains, "draws": draws, **known}

    def subchain_draws(self) -> np.ndarray:
        """The number of each draw among those of all chains, as (chain, subchain, draw)."""
        chains, draws = np.shape(self.log_likelihood)
        return by_subchain(np.arange(chains * draws).reshape(chains, draws), self.subchains)

    def halves(self) -> np.ndarray:
        """The numbers of the draws that split R-hat compares, as (half of a chain, draw)."""
        numbers = self.subchain_draws()
        half = numbers.shape[2] // 2
        halves = np.concatenate([numbers[..., :half], numbers[..., numbers.shape[2] - half :]])
        return halves.reshape(len(halves), self.subchains * half)

    def by_slot(self, block: str) -> dict[str, np.ndarray]:
        """The latent sites of a block, as (draw of any chain, slot, ...)."""
        sites = {}
        for site in self.blocks[block].group.sites:
            values = np.moveaxis(np.asarray(self.samples[site.name]), 2 + (site.axis or 0), 2)
            sites[site.name] = values.reshape(-1, *values.shape[2:])
        return sites

    def active(self, block: str) -> np.ndarray:
        """As (draw of any chain, slot)."""
        return np.asarray(self.samples[block], bool).reshape(-1, self.blocks[block].group.capacity)
