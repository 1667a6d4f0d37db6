"""A Hamiltonian move of all of a block's active features at once.

Features that overlap can trade size and place along ridges, which single steps cross slowly.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbayes.infer._hmc import hmc
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group, Position

ACCEPTANCE, LEAPFROGS = 0.8, 8


def block_hmc(
    target: Target,
    block: Group,
    sizes: Float[Array, "coordinates 1"],
    leapfrogs: ArrayLike,
    key: Array,
    position: Position,
    power: Float[Array, ""],
) -> tuple[Position, Float[Array, ""]]:
    """The new position, and the probability with which its proposal was accepted."""
    assert block.name is not None
    start, (momentum_key, uniform_key) = block.pack(position), jax.random.split(key)
    moving = ~block.discrete[:, None] & position[block.name]
    jitter, uniform = jax.random.uniform(uniform_key, (2,))

    def masked(values: Array) -> Array:
        return jnp.where(moving, values, 0)

    end, acceptance = hmc(
        lambda matrix: target.density(position | block.unpack(matrix)).tempered(power),
        start,
        masked(jax.random.normal(momentum_key, start.shape)),
        uniform,
        step_size=sizes * (0.5 + jitter),
        leapfrogs=leapfrogs,
        velocity=masked,
        force=masked,
    )
    return position | block.unpack(end), acceptance
