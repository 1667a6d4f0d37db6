"""Gamma and normal draws that compile quickly.

`jax.random.gamma` nests two rejection loops for each element. It takes over a second to compile
and runs element by element on a CPU. This is the same method (Marsaglia and Tsang 2000) with one
loop for the whole array.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def normal_from_uniform(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """Always finite. One call of the generator, which is slow to compile, can then give both."""
    least = jnp.finfo(uniform.dtype).epsneg
    return jnp.sqrt(2.0) * lax.erf_inv(2 * jnp.maximum(uniform, least) - 1)


def draw_gamma(key: Array, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draws with rate 1. A shape of 0 gives 0."""
    # The method needs a shape of at least 1, so draw with shape + 1 and scale by U ** (1 / shape).
    d = shape + 2 / 3
    c = lax.rsqrt(9 * d)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, draws = carry
        tiny = jnp.finfo(shape.dtype).epsneg
        u = jax.random.uniform(jax.random.fold_in(key, tries), (3, len(shape)), shape.dtype, tiny)
        z = normal_from_uniform(u[0])
        t = c * z
        # log v - v + 1 with v = (1 + t) ** 3, in a form that keeps its digits at large shapes.
        log_excess = 3 * (jnp.log1p(t) - t) - t * t * (3 + t)
        accept = (t > -1) & (jnp.log(u[1]) < z * z / 2 + d * log_excess)
        candidate = d * (1 + t) ** 3 * jnp.exp(jnp.log(u[2]) / shape)
        return tries + 1, jnp.where((draws < 0) & accept, candidate, draws)

    pending = jnp.where(jnp.isfinite(shape) & (shape >= 0), -jnp.ones_like(shape), jnp.nan)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, (jnp.array(0), pending))[1]
