"""What the runner is asked for, and what it gives back."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.infer._padded import capacity_of, grow
from jaxbayes.runtime._resident import outline, unread
from jaxbayes.runtime._sampler import Sampler


class Chains(NamedTuple):
    """Where the chains stand. `seed` and `steps` fix every random number still to come.

    Chains that are parts of one batch have the `same_keys`, and tell their own rows apart.
    On an accelerator the `states` of a run stay there, and come to the host only if they are read.
    """

    states: Sequence[PyTree]
    seed: int
    steps: int = 0
    same_keys: bool = False

    @property
    def capacity(self) -> int:
        """Of their padded sets. Unlike `states`, it reads nothing from a device."""
        return capacity_of(outline(unread(self.states)[0]))


class Job(NamedTuple):
    """Take `draws` x `thin` steps of every chain, and keep each `thin`-th state if `keep`.

    Attributes:
        max_capacity: Padded sets that overflow grow up to this. The draws are then those that an
            unbounded set would give, up to rounding.
        progress, label: Of the progress bar. None shows it only on a terminal.
    """

    sampler: Sampler
    problem: PyTree
    chains: Chains
    draws: int
    thin: int = 1
    keep: bool = True
    max_capacity: int = 0
    progress: bool | None = False
    label: str = "sampling"


class Run(NamedTuple):
    """`size` draws of each chain, and the chains after them.

    Attributes:
        parts: Consecutive parts of the draws, so that a long run is not copied at every chunk.
        totals: The steps' counts, summed over steps and chains.
    """

    chains: Chains
    size: int = 0
    parts: tuple[PyTree, ...] = ()
    totals: PyTree = None

    @property
    def draws(self) -> PyTree:
        """With leading axes (chain, draw), or None if none were kept."""
        if not self.parts:
            return None
        parts = grow(self.parts, self.chains.capacity)
        return jax.tree.map(lambda *a: np.concatenate(a, 1) if len(a) > 1 else a[0], *parts)

    def then(self, later: "Run") -> "Run":
        """This run followed by one that continues it."""
        totals = later.totals if self.totals is None else summed([self.totals, later.totals])
        return Run(later.chains, self.size + later.size, self.parts + later.parts, totals)

    def joined(self) -> "Run":
        """The same run in one part, whose `draws` cost nothing to read."""
        return self._replace(parts=(self.draws,)) if self.parts else self


class Unfinished(NamedTuple):
    """A chunk of every chain, of which each has taken only its first `steps`.

    The `run` has the states and counts so far, and meaningless rows for the draws still to come.
    """

    steps: list[int]
    run: Run


def summed(counts: Sequence[PyTree]) -> PyTree:
    """In 64 bits, since a long run's counts outgrow the device's integers."""
    return jax.tree.map(lambda *a: np.sum(a, 0, dtype=np.int64), *counts)
