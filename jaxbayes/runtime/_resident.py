"""Chains' states that stay on an accelerator until the host reads them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


class Resident:
    """A pytree with a row for each chain of a batch. The first read copies it all to the host.

    Attributes:
        arrays: On the device, where they stay after a read.
        inputs: Whatever else the layout wants to find again when these chains go on.
    """

    def __init__(self, arrays: PyTree, inputs: Any = None) -> None:
        self.arrays, self.inputs = arrays, inputs

    @cached_property
    def row_shapes(self) -> PyTree:
        """Of one row's arrays."""
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.arrays)

    def read(self, index: int) -> PyTree:
        """One row, as NumPy arrays of its own."""
        leaves, structure = self._host
        return structure.unflatten([np.array(leaf[index]) for leaf in leaves])

    @cached_property
    def _host(self) -> tuple[list[np.ndarray], Any]:
        return jax.tree.flatten(jax.device_get(self.arrays))


class Row:
    """Stands for one chain's part of a `Resident`."""

    def __init__(self, batch: Resident, index: int) -> None:
        self.batch, self.index = batch, index


def read(tree: PyTree | Row) -> PyTree:
    """On the host, wherever it was."""
    return tree.batch.read(tree.index) if isinstance(tree, Row) else tree


def outline(tree: PyTree | Row) -> PyTree:
    """A tree with its structure and shapes, for which nothing is read from a device."""
    return tree.batch.row_shapes if isinstance(tree, Row) else tree


@jax.tree_util.register_pytree_node_class
class States(Sequence[PyTree]):
    """To a plan, a tuple of states on the host. Each is read when it is asked for."""

    def __init__(self, rows: Sequence[PyTree | Row]) -> None:
        self.rows = tuple(rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        found = self.rows[index]
        return tuple(map(read, found)) if isinstance(index, slice) else read(found)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return self[:], None

    @classmethod
    def tree_unflatten(cls, _: None, states: Sequence[PyTree]) -> "States":
        return cls(states)


def unread(states: Sequence[PyTree]) -> Sequence[PyTree | Row]:
    """The states, with a `Row` for each that is on a device."""
    return states.rows if isinstance(states, States) else states
