"""A Gaussian near the conditional posterior of one feature, from a few Gauss-Newton steps.

It serves only as a proposal, so it need not converge, nor have the true curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.ppl._totals import LOG_SUM
from jaxbayes.ppl.target._separable import Feature, Halves, Totals

STEPS = 4
# As a share of the prior's spread. Farther off, a linearised model is not to be trusted.
_LONGEST_STEP = 0.5
_RIDGE = 1e-5


class Gaussian(NamedTuple):
    """Over the continuous coordinates, with a triangular `root` of the inverse of `precision`."""

    mean: Feature
    precision: Float[Array, "coordinates coordinates"]
    root: Float[Array, "coordinates coordinates"]

    def draw(self, normals: Float[Array, " coordinates"]) -> Feature:
        return self.mean + (self.root * normals).sum(1)

    def log_density(self, feature: Feature) -> Float[Array, ""]:
        """Up to a constant that all share."""
        gap, diagonal = feature - self.mean, (self.root * jnp.eye(len(self.mean))).sum(1)
        return -(self.precision * gap * gap[:, None]).sum() / 2 - jnp.log(diagonal).sum()


def laplace(
    halves: Halves,
    rest: Callable[[Totals], Array],
    spreads: Float[Array, " coordinates"],
    others: Totals,
    start: Feature,
) -> Gaussian:
    """For a feature beside the `others`. `rest` is the log density given the totals of them all."""
    continuous, identity = ~halves.block.discrete, jnp.eye(len(start))

    def step(_: Array, old: Gaussian) -> Gaussian:
        def along(direction: Array) -> tuple[tuple[Totals, Array], tuple[Totals, Array]]:
            return jax.jvp(
                lambda x: (halves.add(others, x), halves.log_prior(x)), (old.mean,), (direction,)
            )

        (totals, _), (slopes, gradient) = jax.vmap(along, 0, (None, 0))(identity * continuous)
        # Sums of the Hessian's rows. They are its diagonal, if the data's rows are independent.
        forces, curvatures = jax.jvp(
            jax.grad(rest), (totals,), (tuple(map(jnp.ones_like, totals)),)
        )
        precision = identity / spreads**2
        for reduction, slope, force, curvature in zip(
            halves.reductions, slopes, forces, curvatures, strict=True
        ):
            slope = slope.reshape(len(start), -1)
            # A mixture's density is linear in its log total. Its information is the scores' square.
            weights = jnp.abs(curvature - force if reduction is LOG_SUM else curvature).ravel()
            gradient += (slope * force.ravel()).sum(-1)
            precision += (slope[:, None] * slope * weights).sum(-1)
        precision *= 1 + _RIDGE * identity
        root = inverse_root(precision)
        shift = (root * (root * gradient[:, None]).sum(0)).sum(1)
        shift /= jnp.maximum(jnp.abs(shift / spreads).max() / _LONGEST_STEP, 1)
        return Gaussian(old.mean + shift, precision, root)

    return lax.fori_loop(0, STEPS, step, Gaussian(start, identity, identity))


def inverse_root(precision: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """By elimination, since LAPACK would break up the loop, and a batched call can hang."""
    indices = jnp.arange(len(precision))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = state
        row, column = rest[k], root[:, k, None]
        slopes = jnp.where(indices > k, row / row[k], 0)
        root = jnp.where(indices == k, column * lax.rsqrt(row[k]), root - column * slopes)
        return rest - slopes[:, None] * row, root

    return lax.fori_loop(0, len(precision), eliminate, (precision, jnp.eye(len(precision))))[1]
