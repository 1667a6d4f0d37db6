"""Gamma and normal draws that compile quickly.

`jax.random.gamma` nests two rejection loops for each element. It takes over a second to compile
and runs element by element on a CPU. This is the same method (Marsaglia and Tsang 2000) with one
loop for the whole array.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Under 5% of attempts fail, so all of these do less than once in 1e10 draws. That gives the mean.
ATTEMPTS = 8


def normal_from_uniform(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """Always finite. One call of the generator, which is slow to compile, can then give both."""
    least = jnp.finfo(uniform.dtype).epsneg
    return jnp.sqrt(2.0) * lax.erf_inv(2 * jnp.maximum(uniform, least) - 1)


def draw_gamma(key: Array, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draws with rate 1. A shape of 0 gives 0."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, draws = carry
        candidate, accept = _attempt(jax.random.fold_in(key, tries), shape)
        return tries + 1, jnp.where((draws < 0) & accept, candidate, draws)

    pending = jnp.where(jnp.isfinite(shape) & (shape >= 0), -jnp.ones_like(shape), jnp.nan)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, (jnp.array(0), pending))[1]


def draw_gamma_without_loop(key: Array, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """The same distribution, from attempts that are all made at once, as suits a GPU."""
    candidates, accepted = _attempt(key, jnp.broadcast_to(shape, (ATTEMPTS, *shape.shape)))
    draws = shape
    for candidate, accept in zip(candidates, accepted, strict=True):
        draws = jnp.where(accept, candidate, draws)
    return draws


def _attempt(key: Array, shape: Float[Array, "..."]) -> tuple[Array, Array]:
    """A candidate for each shape, and whether it is accepted."""
    # The method needs a shape of at least 1, so draw with shape + 1 and scale by U ** (1 / shape).
    d = shape + 2 / 3
    u = jax.random.uniform(key, (3, *shape.shape), shape.dtype, jnp.finfo(shape.dtype).epsneg)
    z = normal_from_uniform(u[0])
    t = lax.rsqrt(9 * d) * z
    # log v - v + 1 with v = (1 + t) ** 3, in a form that keeps its digits at large shapes.
    log_excess = 3 * (jnp.log1p(t) - t) - t * t * (3 + t)
    accept = (t > -1) & (jnp.log(u[1]) < z * z / 2 + d * log_excess)
    return d * (1 + t) ** 3 * jnp.exp(jnp.log(u[2]) / shape), accept
