"""Independent Gaussian factors, one for each slot, and their natural-gradient ascent.

Gradients and steps are whitened: they are in units of the factor's own spread. So one learning
rate suits a frequency that is known to a millionth and a height that is hardly known at all.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

# In sds of the factor.
_FIRST_RADIUS, _LEAST_RADIUS, _GROWTH, _SHRINKAGE = 1.5, 0.05, 1.5, 0.5
_MOMENTUM, _LARGEST_SPREAD_GRADIENT = 0.4, 2.0
# One draw tells of one direction. In more dimensions than this, the spread learns more slowly.
_FEW_DIMENSIONS = 3


class Gaussian(NamedTuple):
    """In each slot, mean + root @ standard normals. The root is lower triangular."""

    mean: Float[Array, "slots d"]
    root: Float[Array, "slots d d"]

    @property
    def variances(self) -> Float[Array, "slots d"]:
        return (self.root**2).sum(-1)

    def draw(self, normals: Float[Array, "... slots d"]) -> Float[Array, "... slots d"]:
        return self.mean + _times(self.root, normals)

    def whiten(self, slopes: Float[Array, "... slots d"]) -> Float[Array, "... slots d"]:
        """Slopes with respect to a draw, as slopes with respect to its normals."""
        return _times(self.root.swapaxes(1, 2), slopes)

    def log_density(self, normals: Float[Array, "slots d"]) -> Float[Array, " slots"]:
        """Of the draw that these normals give."""
        diagonal = (self.root * jnp.eye(normals.shape[1])).sum(-1)
        return -(normals**2 / 2 + jnp.log(diagonal) + math.log(2 * math.pi) / 2).sum(-1)


class Gradient(NamedTuple):
    """Of the ELBO, whitened. For a Gaussian target, `mean` is Newton's step."""

    mean: Float[Array, "slots d"]
    spread: Float[Array, "slots d d"]


def independent(mean: Float[Array, "slots d"], sd: ArrayLike) -> Gaussian:
    """With no correlation between the coordinates."""
    return Gaussian(mean, jnp.broadcast_to(sd, mean.shape)[..., None] * jnp.eye(mean.shape[1]))


def whitened_gradient(
    factor: Gaussian, normals: Float[Array, "slots d"], slopes: Float[Array, "2 slots d"]
) -> Gradient:
    """From the log-density's slopes at the draws of `normals` and of their negatives.

    It has no noise where the factor is exact (Roeder, Wu and Duvenaud 2017). The antithetic pair
    keeps a mean that is far off from disturbing the spread.
    """
    up, down = factor.whiten(slopes)
    outer = ((up - down) / 2 + normals)[:, :, None] * normals[:, None]
    spread = (outer + outer.swapaxes(1, 2)) / 2
    # An overflow in one slot must not spoil it for good.
    finite = jnp.isfinite(spread).all((1, 2)) & jnp.isfinite(up + down).all(1)
    return Gradient(
        jnp.where(finite[:, None], (up + down) / 2, 0),
        jnp.where(finite[:, None, None], spread, -jnp.eye(normals.shape[1])),
    )


def mean_optimiser() -> optax.GradientTransformation:
    """It turns damped Newton steps into the steps that the means take."""
    return optax.chain(_clip_to_trust_region(), optax.trace(_MOMENTUM))


def ascend(
    factors: tuple[Gaussian, ...],
    gradients: tuple[Gradient, ...],
    state: optax.OptState,
    rate: ArrayLike,
) -> tuple[tuple[Gaussian, ...], optax.OptState]:
    """One step. A `rate` of 1 is the whole natural gradient."""
    steps, state = mean_optimiser().update(tuple(rate * g.mean for g in gradients), state)
    moved = (
        Gaussian(factor.draw(step), _rescaled(factor.root, gradient.spread, rate))
        for factor, gradient, step in zip(factors, gradients, steps, strict=True)
    )
    return tuple(moved), state


def _rescaled(root: Array, gradient: Array, rate: ArrayLike) -> Array:
    """The root times a lower triangular matrix with a positive diagonal, so it stays a root."""
    identity = jnp.eye(size := root.shape[-1])
    norm = jnp.sqrt((gradient**2).sum((1, 2), keepdims=True))
    change = gradient * rate * min(1, _FEW_DIMENSIONS / size)
    change /= jnp.maximum(norm / (_LARGEST_SPREAD_GRADIENT * max(1, size / _FEW_DIMENSIONS)), 1)
    factor = jnp.tril(change, -1) + identity * jnp.exp(change / 2)
    return (root[:, :, :, None] * factor[:, None]).sum(2)


def _times(matrices: Float[Array, "slots d d"], vectors: Float[Array, "... slots d"]) -> Array:
    """As a sum, since XLA would not fuse a product of such small matrices."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _clip_to_trust_region() -> optax.GradientTransformation:
    """Each element's radius grows while its sign holds, and shrinks when it flips, as in Rprop.

    So a distant optimum is reached in a few steps, and correlated features, whose Newton steps
    overshoot together, still settle.
    """

    def init(means: PyTree) -> PyTree:
        return optax.tree.full_like(means, _FIRST_RADIUS), optax.tree.zeros_like(means)

    def resize(radius: Array, last: Array, step: Array) -> Array:
        grown = jnp.minimum(_GROWTH * radius, jnp.maximum(jnp.abs(step), _FIRST_RADIUS))
        shrunk = jnp.maximum(_SHRINKAGE * radius, _LEAST_RADIUS)
        return jnp.where(last * step > 0, grown, jnp.where(last * step < 0, shrunk, radius))

    def update(steps: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        radii = jax.tree.map(resize, *state, steps)
        return jax.tree.map(lambda a, radius: a.clip(-radius, radius), steps, radii), (radii, steps)

    return optax.GradientTransformation(init, update)
