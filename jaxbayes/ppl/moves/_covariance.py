"""The covariance of the continuous outer sites, as a triangular root that is refined in stages.

Each stage looks at the points in the coordinates that the last one whitened. So float32 suffices
for correlations such as 0.999999, and a correlation that was found once is not lost to noise later.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes.infer._engine import choose

MOST_COORDINATES = 100
_RIDGE, _AMPLE_POINTS = 1e-4, 10


class Whitening(NamedTuple):
    """The covariance is `root @ root.T`. Both are lower triangular."""

    root: Float[Array, "d d"]
    inverse: Float[Array, "d d"]


class Estimate(NamedTuple):
    """With the running moments (Welford 1962) of a window. The `scatter` is whitened."""

    whitening: Whitening
    count: Float[Array, ""]  # type: ignore[assignment]
    mean: Float[Array, " d"]
    scatter: Float[Array, "d d"]


def first_estimate(size: int) -> Estimate:
    whitening = Whitening(jnp.eye(size), jnp.eye(size))
    return Estimate(whitening, jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))


def observe(old: Estimate, point: Float[Array, " d"], window_ends: Bool[Array, ""]) -> Estimate:
    """Add a chain's point. At a window's end, refine the whitening and begin another."""
    count, gap = old.count + 1, point - old.mean
    white = jnp.where(count > 1, _product(old.whitening.inverse, gap), 0)
    scatter = old.scatter + old.count / count * jnp.outer(white, white)
    refined = _refine(old.whitening, scatter / count, count, window_ends)
    return choose(
        window_ends,
        first_estimate(len(point))._replace(whitening=refined),
        Estimate(old.whitening, count, old.mean + gap / count, scatter),
    )


def whiten(old: Whitening, points: Float[Array, "n d"], chosen: Bool[Array, " n"]) -> Whitening:
    """Refine it from the `chosen` points of a population."""
    gaps = jnp.where(chosen[:, None], points - points.mean(0, where=chosen[:, None]), 0)
    white, count = _product(gaps, old.inverse.T), chosen.sum()
    # Scaled, since squares of draws from a vague prior can overflow.
    scales = jnp.abs(white).max(0)
    scales = jnp.where(scales > 0, scales, 1)
    covariance = _product((white / scales).T, white / scales) / count
    return _refine(Whitening(old.root * scales, old.inverse / scales[:, None]), covariance, count)


def _refine(
    old: Whitening, covariance: Float[Array, "d d"], count: Array, wanted: ArrayLike = True
) -> Whitening:
    """A Cholesky factorisation that passes over the partial correlations that chance explains.

    It calls no LAPACK routine, since batched ones can hang on a CPU.
    """
    size, variances = len(covariance), jnp.diag(covariance)
    least = jnp.where(count > _AMPLE_POINTS * size, 0, (2 * np.log(size) + 2) / count)
    # A coordinate that did not move keeps its scale.
    covariance += jnp.diag(jnp.where(variances > 0, _RIDGE * variances, 1))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, root, inverse = state
        slopes = rest[:, k] / rest[k, k]
        clear = slopes * rest[:, k] > least * jnp.diag(rest)
        slopes = jnp.where(clear & (jnp.arange(size) > k), slopes, 0)
        rest -= jnp.outer(slopes, rest[k])
        rest -= jnp.outer(rest[:, k], slopes)
        return (
            rest,
            root.at[:, k].add(_product(root, slopes)),
            inverse - jnp.outer(slopes, inverse[k]),
        )

    rest, root, inverse = lax.fori_loop(
        0, size * jnp.asarray(wanted), eliminate, (covariance, *old)
    )
    sds = jnp.sqrt(jnp.diag(rest))
    new = Whitening(root * sds, inverse / sds[:, None])
    return choose(jnp.isfinite(jnp.array(new)).all(), new, old)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
