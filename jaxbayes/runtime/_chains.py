"""The one chain loop: chunks, thinning, progress, and growth of full padded sets."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from jaxbayes.infer._padded import Padded, grow
from jaxbayes.runtime._chunk import CHUNK_DRAWS, Sampler, Stretch
from jaxbayes.runtime._layout import advance_chains


class Chains(NamedTuple):
    """Where a run stands. `seed` and `steps` fix every random number still to come."""

    states: Sequence[PyTree]
    seed: int
    steps: int = 0


class Run(NamedTuple):
    """`draws` has leading axes (chain, draw). `totals` sums the steps' counts over all chains."""

    chains: Chains
    draws: PyTree
    totals: PyTree


def run_chains(
    sampler: Sampler,
    problem: PyTree,
    chains: Chains,
    *,
    draws: int,
    thin: int = 1,
    keep: bool = True,
    max_capacity: int = 0,
    progress: bool | None = False,
    label: str = "sampling",
) -> Run:
    """Take `draws` x `thin` steps of every chain, and keep each `thin`-th state if `keep`.

    When a chunk's counts have `overflows`, every `Padded` in the states is doubled, up to
    `max_capacity`, and the chunk is run again. The draws are then those that an unbounded set
    would give, up to rounding. With `progress=None` the bar shows only on a terminal.
    """
    problem = jax.device_put(jax.tree.map(np.asarray, problem))
    kept, totals, done = [], None, 0
    hidden = None if progress is None else not progress
    with tqdm(total=draws * thin, desc=label, unit="step", disable=hidden, leave=False) as bar:
        while done < draws:
            size = min(CHUNK_DRAWS, draws - done)
            stretch = Stretch(chains.seed, chains.steps, size, thin)
            states, rows, counts = zip(
                *advance_chains(sampler, problem, stretch, chains.states), strict=True
            )
            overflowed = any(getattr(count, "overflows", 0) for count in counts)
            if overflowed and (capacity := _capacity(states[0])) < max_capacity:
                roomier = _grown(chains.states, min(2 * capacity, max_capacity))
                chains = chains._replace(states=roomier)
                continue
            if keep:
                kept.append(jax.tree.map(lambda *a, n=size: np.stack(a)[:, :n], *rows))
            summands = counts if totals is None else (totals, *counts)
            totals = jax.tree.map(lambda *a: np.sum(a, 0, dtype=np.int64), *summands)
            chains = Chains(states, chains.seed, chains.steps + size * thin)
            done += size
            bar.update(size * thin)
    if not kept:
        return Run(chains, None, totals)
    kept = _grown(kept, _capacity(chains.states[0]))
    return Run(chains, jax.tree.map(lambda *a: np.concatenate(a, 1), *kept), totals)


def _is_padded(node: object) -> bool:
    return isinstance(node, Padded)


def _capacity(state: PyTree) -> int:
    nodes = jax.tree.leaves(state, is_leaf=_is_padded)
    return min((node.capacity for node in nodes if _is_padded(node)), default=0)


def _grown(tree: PyTree, capacity: int) -> PyTree:
    return jax.tree.map(
        lambda node: grow(node, capacity) if _is_padded(node) else node, tree, is_leaf=_is_padded
    )
