"""Pytrees of NumPy arrays that share a leading axis, such as chains or restarts."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def stack(trees: Sequence[PyTree]) -> PyTree:
    """One tree with a row for each."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree: PyTree) -> list[PyTree]:
    """A tree for each row."""
    return [jax.tree.map(lambda a, i=i: np.array(a[i]), tree) for i in range(row_count(tree))]


def row_count(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def take(rows: Any, tree: PyTree) -> PyTree:
    """Some of the rows, with their real numbers in float64."""
    return jax.tree.map(lambda a: a[rows].astype(float if a.dtype.kind == "f" else a.dtype), tree)


def padded_rows(tree: PyTree, size: int) -> PyTree:
    """The last row is repeated, so that padding holds valid values."""
    return jax.tree.map(lambda a: a[np.minimum(np.arange(size), len(a) - 1)], tree)


def shapes_of(tree: PyTree) -> Hashable:
    """Equal for trees of one structure whose leaves have the same shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))
