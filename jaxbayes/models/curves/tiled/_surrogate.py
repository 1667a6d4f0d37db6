"""A short series with nearly the likelihood of a long one: two rows for each of its cells.

They are the nodes of the Gaussian quadrature rule for the precisions of the cell's rows. A line
through a smooth curve's values there is its least-squares line, up to a cubic term. So what the
surrogate misses is only how a move changes the curve's bends within cells, however large the curve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbayes.infer import Padded
from jaxbayes.models.curves._model import feature_sum
from jaxbayes.models.curves._noise import Whitener
from jaxbayes.models.curves.dictionary._kernels import Kernels

# Below this, a cell's variance of u is mostly rounding error, and the cell has one node.
LEAST_VARIANCE = 1e-5

Cells = Float[Array, " cells"]


class Moments(NamedTuple):
    """A cell's total precision, and its weighted means. u = (x - origin) / length - 1 / 2."""

    origin: Cells
    length: Cells
    mass: Cells
    u: Cells
    u_squared: Cells
    u_cubed: Cells
    y: Cells
    y_times_u: Cells


class Surrogate(NamedTuple):
    """`target` is whitened."""

    x: Float[Array, " nodes"]
    whiten: Whitener
    target: Float[Array, " nodes"]

    @classmethod
    def of(cls, cells: Moments) -> "Surrogate":
        variance = cells.u_squared - cells.u**2
        has_two = variance > LEAST_VARIANCE
        third = cells.u_cubed - cells.u * (3 * variance + cells.u**2)
        slope = jnp.where(has_two, (cells.y_times_u - cells.u * cells.y) / variance, 0)
        # From the mean of u, the nodes are the roots of the second orthogonal polynomial.
        middle = jnp.where(has_two, third / (2 * variance), 0)
        radius = jnp.sqrt(jnp.where(has_two, variance + middle**2, 0))
        nodes, tilt = (middle - radius, middle + radius), jnp.where(has_two, middle / radius, 0)
        x = [cells.origin + cells.length * (0.5 + cells.u + node) for node in nodes]
        weights = [cells.mass * (1 + tilt) / 2, cells.mass * (1 - tilt) / 2]
        whiten = Whitener(jnp.sqrt(jnp.concatenate(weights)))
        line = jnp.concatenate([cells.y + slope * node for node in nodes])
        return cls(jnp.concatenate(x), whiten, whiten(line))

    def misfit(self, kernels: Kernels, features: Padded, level: Array) -> Float[Array, " nodes"]:
        """The whitened residuals of a curve."""
        return self.target - self.whiten(level + feature_sum(kernels, features, self.x))
