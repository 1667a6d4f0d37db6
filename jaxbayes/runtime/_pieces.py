"""Consecutive chunks of all the chains of a run, and how they join."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.infer._padded import Padded, grow
from jaxbayes.runtime._chunk import Chunk


class Piece(NamedTuple):
    """`size` draws, and the states after them. Each of `kept` has leading axes (chain, draw)."""

    size: int
    states: Sequence[PyTree]
    kept: tuple[PyTree, ...] = ()
    totals: PyTree = None

    def then(self, later: "Piece") -> "Piece":
        totals = later.totals if self.totals is None else _sum([self.totals, later.totals])
        return Piece(self.size + later.size, later.states, self.kept + later.kept, totals)

    def draws(self) -> PyTree:
        if not self.kept:
            return None
        kept = grown(self.kept, capacity_of(self.states[0]))
        return jax.tree.map(lambda *a: np.concatenate(a, 1), *kept)


def piece_of(chunks: Sequence[Chunk], size: int, keep: bool) -> Piece:
    states, rows, counts = zip(*chunks, strict=True)
    kept = (jax.tree.map(lambda *a: np.stack(a)[:, :size], *rows),) if keep else ()
    return Piece(size, states, kept, _sum(counts))


def capacity_of(state: PyTree) -> int:
    nodes = jax.tree.leaves(state, is_leaf=_is_padded)
    return min((node.capacity for node in nodes if _is_padded(node)), default=0)


def grown(tree: PyTree, capacity: int) -> PyTree:
    return jax.tree.map(
        lambda node: grow(node, capacity) if _is_padded(node) else node, tree, is_leaf=_is_padded
    )


def _is_padded(node: object) -> bool:
    return isinstance(node, Padded)


def _sum(counts: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *a: np.sum(a, 0, dtype=np.int64), *counts)
