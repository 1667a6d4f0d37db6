"""Where a move of the annealer looks: a small grid of places, and the features closest to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Padded
from jaxbayes.infer._weighted import pick_weighted
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves.dictionary._kernels import Kernels, anchor
from jaxbayes.models.curves.variational._family import Factor

NEIGHBOURS = 4
NEW_HINGE_PROBABILITY = 0.3
SHIFTS, STRETCHES = (-2, -1, 0, 1, 2) * 3, (-1,) * 5 + (0,) * 5 + (1,) * 5
# Steps of the grid for a birth, and the largest for a replacement. Widths are the unit of a shift.
BIRTH_SHIFT, BIRTH_STRETCH, LONGEST_SHIFT = 0.4, 0.8, 0.7


class Randomness(NamedTuple):
    """The random input of one move: uniforms, and Gumbel noise for the choice of candidate."""

    kind: Float[Array, ""]
    pick: Float[Array, ""]
    width: Float[Array, ""]
    jitter: Float[Array, ""]
    fineness: Float[Array, ""]
    stretch: Float[Array, ""]
    old_anchor: Float[Array, ""]
    kernel: Float[Array, ""]
    new_anchor: Float[Array, ""]
    rehinge: Float[Array, ""]
    gumbel: Float[Array, " places+kernels+1"]


class Places(NamedTuple):
    """The points of a grid."""

    centre: Float[Array, " places"]
    log_width: Float[Array, " places"]


def draw_randomness(kernels: Kernels, key: Array, moves: int) -> Randomness:
    """A row for each move, from one call of the generator."""
    scalars = Randomness._fields.index("gumbel")
    size = scalars + len(SHIFTS) + len(kernels) + 1
    u = jax.random.uniform(key, (moves, size), minval=jnp.finfo(jnp.result_type(float)).tiny)
    uniforms, for_gumbel = jnp.split(u, [scalars], axis=1)
    return Randomness._make([*uniforms.T, -jnp.log(-jnp.log(for_gumbel))])


def lay_grid(
    kernels: Kernels,
    data: Data,
    prior: Prior,
    random: Randomness,
    residuals: Float[Array, " n"],
    birth: Bool[Array, ""],
    old: Factor,
) -> Places:
    """Coarse about a large residual for a birth, and of any fineness about an old feature."""
    low, high = prior.min_log_width, prior.max_log_width
    log_width = jnp.where(birth, low + random.width * (high - low), old.log_width)
    width = jnp.exp(log_width)
    fineness = jnp.minimum(prior.spacing / (4 * width), 0.05) ** random.fineness
    shift = jnp.where(birth, BIRTH_SHIFT, LONGEST_SHIFT * fineness)
    stretch = jnp.where(birth, BIRTH_STRETCH, fineness * jnp.exp(random.stretch - 0.5))
    log_widths = jnp.clip(log_width + stretch * np.array(STRETCHES), low, high)

    # The grid hinges on an edge or the centre, so a box can move one edge or become a step there.
    old_anchor = anchor(kernels, old.kernel_probabilities.argmax(), random.old_anchor)
    any_kernel = jnp.minimum((random.kernel * len(kernels)).astype(int), len(kernels) - 1)
    rehinge = birth | (random.rehinge < NEW_HINGE_PROBABILITY)
    new_anchor = jnp.where(rehinge, anchor(kernels, any_kernel, random.new_anchor), old_anchor)
    row = pick_weighted(random.pick, (residuals**2 + 1e-12) * data.observed)
    by_row = data.x[row] + (2 * random.jitter - 1) * prior.spacing
    hinge = jnp.where(birth, by_row, old.centre + old_anchor * width)
    centres = hinge + shift * width * np.array(SHIFTS) - new_anchor * jnp.exp(log_widths)
    return Places(jnp.clip(centres, 0, 1), log_widths)


def closest(
    features: Padded, places: Places, skip: Int[Array, ""]
) -> tuple[Int[Array, " neighbours"], Bool[Array, " neighbours"]]:
    """The slots of the features most like the middle of the grid, and whether each was found."""
    each, slots = features.items, jnp.arange(features.capacity)
    centre, log_width = (column[len(column) // 2] for column in places)
    # Roughly the inverse square of the correlation of two bumps.
    spread = jnp.exp(2 * each.log_width) + jnp.exp(2 * log_width)
    apart = 1 + (each.centre - centre) ** 2 / spread
    distance = spread * jnp.exp(-each.log_width - log_width) * apart**2
    distance = jnp.where(features.active & (slots != skip), distance, jnp.inf)
    nearest = []
    for _ in range(NEIGHBOURS):
        nearest.append(distance.argmin())
        distance = jnp.where(slots == nearest[-1], jnp.inf, distance)
    return jnp.stack(nearest), jnp.arange(NEIGHBOURS) < features.count - (skip < features.count)
