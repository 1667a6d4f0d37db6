"""A set of varying size in arrays of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree


class Padded(NamedTuple):
    """The first `count` rows of every leaf of `items` are in use.

    The other rows are idle. They are computed on and masked, so they must hold valid values.
    """

    items: PyTree
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        return jax.tree.leaves(self.items)[0].shape[np.ndim(self.count)]

    @property
    def active(self) -> Bool[Array, "... capacity"]:
        return jnp.arange(self.capacity) < jnp.asarray(self.count)[..., None]

    def get(self, slot: Int[Array, ""]) -> PyTree:
        """The item in a slot; past the capacity, the last one."""
        return jax.tree.map(
            lambda rows: lax.dynamic_index_in_dim(
                rows, slot, keepdims=False, allow_negative_indices=False
            ),
            self.items,
        )

    def put(self, slot: Int[Array, ""], item: PyTree) -> "Padded":
        """Overwrite a slot; past the capacity, nothing. The count stays as it is."""
        # A mask rather than `.at[].set`, which is a scatter and slow under vmap.
        here = jnp.arange(self.capacity) == slot

        def write(rows: Array, row: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * (rows.ndim - 1)), row, rows)

        return self._replace(items=jax.tree.map(write, self.items, item))


def grow(padded: Padded, capacity: int) -> Padded:
    """The same set with at least this capacity. Leading batch axes are kept."""
    if capacity <= padded.capacity:
        return padded
    slots, axis = np.arange(capacity) % padded.capacity, np.ndim(padded.count)
    return padded._replace(items=jax.tree.map(lambda a: a.take(slots, axis), padded.items))
