"""The log of the error's size as a linear spline in the true value, and its sampler.

With one knot it is a constant. The changes of slope are normal, with an inverse gamma variance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxbayes.infer._gamma import draw_gamma

# A spline's first terms are its level and its first slope. The others are its bends.
_LINE_TERMS = 2


class Spline(NamedTuple):
    """Evenly spaced knots, the prior sd of the level and first slope, and the bends' prior."""

    knots: Float[Any, " knots"]
    line_sd: float = 1.5
    bend_shape: float = 1.0
    bend_rate: float = 0.005

    def basis(self, x: Float[Array, " n"]) -> Float[Array, "knots n"]:
        if len(self.knots) == 1:
            return jnp.ones((1, len(x)))
        inside = jnp.clip(x, self.knots[0], self.knots[-1])
        return jnp.maximum(1 - jnp.abs(inside - self.knots[:, None]) / self._gap, 0)

    def terms(self) -> Float[Array, "knots knots"]:
        """Maps heights to their level, their first slope, and their changes of slope."""
        heights = jnp.eye(len(self.knots))
        if len(self.knots) == 1:
            return heights
        slopes = jnp.diff(heights, axis=0) / self._gap
        return jnp.vstack([heights.mean(0), slopes[0], jnp.diff(slopes, axis=0)])

    @property
    def _gap(self) -> Array:
        return self.knots[1] - self.knots[0]


def update_heights(
    key: Array,
    spline: Spline,
    heights: Float[Array, " knots"],
    log_likelihoods: Callable[[Array], Array],
    information: Float[Array, "knots knots"],
) -> Float[Array, " knots"]:
    """Draw the bends' variance, then take a Metropolis step along the Fisher scoring direction."""
    variance_key, size_key, step_key, accept_key = jax.random.split(key, 4)
    terms, size = spline.terms(), len(heights)
    bends = terms[_LINE_TERMS:] @ heights
    shape = jnp.full(1, spline.bend_shape + len(bends) / 2)
    of_bends = draw_gamma(variance_key, shape) / (spline.bend_rate + bends @ bends / 2)
    precisions = jnp.where(jnp.arange(size) < _LINE_TERMS, spline.line_sd**-2, of_bends)
    root = jnp.linalg.cholesky(information + terms.T * precisions @ terms)
    # A full step is an independent draw. Shorter ones get away from a poor start.
    share = jax.random.uniform(size_key, minval=0.1) ** 2
    spread = jnp.sqrt(share * (2 - share))

    def log_terms(at: Array) -> Array:
        return jnp.append(log_likelihoods(at), -precisions * (terms @ at) ** 2 / 2)

    def aim(at: Array) -> Array:
        return at + share * cho_solve((root, True), jax.grad(lambda h: log_terms(h).sum())(at))

    forward = jax.random.normal(step_key, (size,))
    proposed = aim(heights) + spread * solve_triangular(root.T, forward)
    backward = root.T @ (heights - aim(proposed)) / spread
    log_ratio = (log_terms(proposed) - log_terms(heights)).sum()
    log_ratio += (forward @ forward - backward @ backward) / 2
    return jnp.where(-jax.random.exponential(accept_key) < log_ratio, proposed, heights)
