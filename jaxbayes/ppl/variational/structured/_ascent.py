"""The update of the Gaussian factors, given weighted particles of the choices."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.infer._engine import choose
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._gaussians import ascend, mean_optimiser, whitened_gradient
from jaxbayes.ppl.variational._objective import Factors, Objective

# The weight of a neighbour. It decides a factor only if no particle uses that factor.
_SLIGHT = 1e-4


def optimise(
    objective: Objective,
    rates: Float[Array, " steps"],
    key: Array,
    factors: Factors,
    particles: Position,
    weights: Float[Array, " particles"],
    neighbours: Position,
) -> Factors:
    """A gradient step at each of the `rates`.

    A factor is conditional on its being in use, so its gradient is the mean over the particles
    that use it. The `neighbours` each switch one number of a particle. They keep a factor that is
    out of use fitted to what it would explain, so that it can come back.
    """
    choices = jax.tree.map(lambda *a: jnp.concatenate(a), particles, neighbours)
    extra = len(jax.tree.leaves(choices)[0]) - len(weights)
    weights = jnp.concatenate([weights, jnp.full(extra, _SLIGHT)])
    shares = []
    for part in objective.parts:
        used = jax.vmap(part.in_use)(choices) * weights[:, None]
        shares.append(used / used.sum(0).clip(1e-30))

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (factors, state), (rate, noise) = carry, inputs
        slopes = objective.map(lambda each: objective.slopes(each, factors, noise), choices, 4)
        means = map(_weighted_mean, shares, slopes)
        gradients = tuple(map(whitened_gradient, factors, noise.normals, means))
        return ascend(factors, gradients, state, rate), None

    first = factors, mean_optimiser().init(tuple(factor.mean for factor in factors))
    (moved, _), _ = lax.scan(step, first, (rates, objective.noise(key, len(rates))))
    return tuple(
        jax.vmap(choose)(share.any(0), new, old)
        for share, new, old in zip(shares, moved, factors, strict=True)
    )


def _weighted_mean(
    shares: Float[Array, "rows slots"], slopes: Float[Array, "rows 2 slots d"]
) -> Float[Array, "2 slots d"]:
    """A neighbour may be impossible, and then has no slope."""
    return (shares[:, None, :, None] * jnp.where(jnp.isfinite(slopes), slopes, 0)).sum(0)
