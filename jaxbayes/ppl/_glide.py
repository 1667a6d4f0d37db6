"""A Hamiltonian move of all of a block's active features at once.

Features that overlap can trade size and place along ridges, which single steps cross slowly.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbayes.ppl._layout import Group, Position
from jaxbayes.ppl._target import Target

ACCEPTANCE, LEAPFROGS = 0.8, 8


def glide(
    target: Target,
    block: Group,
    sizes: Float[Array, "coordinates 1"],
    leapfrogs: ArrayLike,
    key: Array,
    position: Position,
    power: Float[Array, ""],
) -> tuple[Position, Float[Array, ""]]:
    """The new position, and the chance that the move had."""
    assert block.name is not None
    start, (momentum_key, uniform_key) = block.pack(position), jax.random.split(key)
    moving, uniform = (
        ~block.discrete[:, None] & position[block.name],
        jax.random.uniform(uniform_key, (2,)),
    )
    sizes *= 0.5 + uniform[0]
    score_and_slope = jax.value_and_grad(
        lambda a: target.density(position | block.unpack(a)).tempered(power)
    )

    def leapfrog(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Turn 0 only finds the first score, so that the model is compiled once."""
        matrix, momentum, first, _ = state
        matrix = jnp.where(moving & (turn > 0), matrix + sizes * momentum, matrix)
        score, slope = score_and_slope(matrix)
        kick = jnp.where((turn == 0) | (turn == leapfrogs), 0.5, 1) * sizes * slope
        return (
            matrix,
            jnp.where(moving, momentum + kick, 0),
            jnp.where(turn == 0, score, first),
            score,
        )

    before = jnp.where(moving, jax.random.normal(momentum_key, start.shape), 0)
    end, after, first, last = lax.fori_loop(
        0, leapfrogs + 1, leapfrog, (start, before, jnp.zeros(()), jnp.zeros(()))
    )
    log_ratio = last - first + (before**2 - after**2).sum() / 2
    # Tested outright, since a fused minimum can drop a NaN.
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return position | block.unpack(jnp.where(uniform[1] < chance, end, start)), chance
