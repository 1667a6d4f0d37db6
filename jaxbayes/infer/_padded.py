"""A set of varying size in arrays of fixed size."""

from typing import Any, NamedTuple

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


def uniforms_by_slot(key: Array, capacity: int, shape: tuple[int, ...] = ()) -> Array:
    """A row for each slot, from a key of its own, so that the capacity does not change them."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(capacity))
    tiny = jnp.finfo(jnp.result_type(float)).tiny
    return jax.vmap(lambda key: jax.random.uniform(key, shape, minval=tiny))(keys)


def grow(tree: PyTree, capacity: int) -> PyTree:
    """The same pytree, with at least this capacity in each of its padded sets.

    Their leading batch axes are kept.
    """

    def grow_one(node: Any) -> Any:
        if not _is_padded(node) or capacity <= node.capacity:
            return node
        slots, axis = np.arange(capacity) % node.capacity, np.ndim(node.count)
        return node._replace(items=jax.tree.map(lambda a: a.take(slots, axis), node.items))

    return jax.tree.map(grow_one, tree, is_leaf=_is_padded)


def capacity_of(tree: PyTree) -> int:
    """The least capacity of the padded sets in a pytree, or 0 if it has none."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_padded)
    return min((node.capacity for node in nodes if _is_padded(node)), default=0)


def _is_padded(node: object) -> bool:
    return isinstance(node, Padded)
