"""One transition of Hamiltonian Monte Carlo (Duane and others 1987; Neal 2011)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbayes.infer._shards import across_shards


class _Trajectory(NamedTuple):
    """The integrator's state, with the log-density's terms at its first and its latest point."""

    position: Array
    momentum: Array
    first_terms: Array
    terms: Array


def hmc(
    log_density_terms: Callable[[Array], Array],
    position: Array,
    momentum: Array,
    uniform: Float[Array, ""],
    *,
    step_size: ArrayLike,
    leapfrogs: ArrayLike,
    velocity: Callable[[Array], Array],
    force: Callable[[Array], Array],
) -> tuple[Array, Float[Array, ""]]:
    """The next position, and the probability with which its proposal was accepted.

    Args:
        log_density_terms: `position -> ` terms whose sum is the log-density. They are subtracted
            one by one, which keeps float32's digits. With rows split among devices, each device
            gives its own.
        momentum, uniform: Fresh standard normal draws, and a uniform one.
        step_size: One number, or one for each coordinate.
        velocity, force: Multiply a momentum by R, and a gradient by its transpose, where R R' is
            the inverse mass matrix.
    """

    def total_and_terms(at: Array) -> tuple[Array, Array]:
        terms = log_density_terms(at)
        return terms.sum(), terms

    def leapfrog(turn: Array, old: _Trajectory) -> _Trajectory:
        """The last turn only finishes the momentum, so that the log-density is compiled once."""
        gradient, terms = jax.grad(total_and_terms, has_aux=True)(old.position)
        share = jnp.where((turn == 0) | (turn == leapfrogs), 0.5, 1)
        pushed = old.momentum + share * step_size * force(across_shards(gradient))
        moved = old.position + (turn < leapfrogs) * step_size * velocity(pushed)
        return _Trajectory(moved, pushed, jnp.where(turn == 0, terms, old.first_terms), terms)

    blank = jnp.zeros_like(jax.eval_shape(log_density_terms, position))
    end = lax.fori_loop(0, leapfrogs + 1, leapfrog, _Trajectory(position, momentum, blank, blank))
    gain = across_shards((end.terms - end.first_terms).sum())
    log_ratio = gain - (end.momentum**2 - momentum**2).sum() / 2
    # Tested outright, since a fused minimum can drop a NaN.
    acceptance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return jnp.where(uniform < acceptance, end.position, position), acceptance
