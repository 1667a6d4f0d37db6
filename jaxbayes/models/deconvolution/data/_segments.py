"""Sums over runs of rows, and their transpose, with the same bits at every call.

On a GPU, `segment_sum` and the gradient of a gather add atomically, in whatever order the threads
arrive. Here a GPU takes a segmented scan instead, and each function is the other's gradient.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

# A level of the scan does this much work for each row, and leaves this many times fewer rows.
_BLOCK = 32


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def segment_totals(
    terms: Float[Array, "rows ..."], owners: Int[Array, " rows"], size: int
) -> Float[Array, "size ..."]:
    """The sum of each owner's terms, or 0 if it has none. `owners` must be sorted."""
    return lax.platform_dependent(
        terms,
        owners,
        cpu=partial(jax.ops.segment_sum, num_segments=size, indices_are_sorted=True),
        default=partial(totals_by_scan, size=size),
    )


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def repeat_by_owner(
    values: Float[Array, "size ..."], owners: Int[Array, " rows"], size: int
) -> Float[Array, "rows ..."]:
    """Each row's owner's value. `size` is the number of values, which the gradient needs."""
    return values[owners]


segment_totals.defvjp(
    lambda terms, owners, size: (segment_totals(terms, owners, size), owners),
    lambda size, owners, slopes: (repeat_by_owner(slopes, owners, size), None),
)
repeat_by_owner.defvjp(
    lambda values, owners, size: (repeat_by_owner(values, owners, size), owners),
    lambda size, owners, slopes: (segment_totals(slopes, owners, size), None),
)


@partial(jax.jit, static_argnames="size")
def totals_by_scan(terms: Array, owners: Array, size: int) -> Array:
    """`segment_totals`, as the running total at each owner's last row."""
    segments = jnp.arange(size)
    last = jnp.searchsorted(owners, segments, side="right", method="scan_unrolled") - 1
    running = _running_totals(terms.reshape(len(terms), -1), owners)
    totals = jnp.where((owners[last] == segments)[:, None], running[last], 0)
    return totals.reshape(size, *terms.shape[1:])


def _running_totals(
    terms: Float[Array, "rows k"], owners: Int[Array, " rows"]
) -> Float[Array, "rows k"]:
    """They start anew with each owner, so that no outlier or NaN reaches another's sum."""
    rows, spare = len(terms), -len(terms) % _BLOCK
    terms = jnp.pad(terms, ((0, spare), (0, 0))).reshape(-1, _BLOCK, terms.shape[1])
    owners = jnp.pad(owners, (0, spare), constant_values=-1).reshape(-1, _BLOCK)
    earlier = (owners[:, :, None] == owners[:, None]) & np.tri(_BLOCK, dtype=bool)
    within = jnp.where(earlier[..., None], terms[:, None], 0).sum(2)
    if len(terms) > 1:
        # The owner that ends a block carries its total into the next.
        carried = jnp.pad(_running_totals(within[:-1, -1], owners[:-1, -1]), ((1, 0), (0, 0)))
        goes_on = owners == jnp.roll(owners[:, -1], 1)[:, None]
        within += jnp.where(goes_on[..., None], carried[:, None], 0)
    return within.reshape(rows + spare, -1)[:rows]
