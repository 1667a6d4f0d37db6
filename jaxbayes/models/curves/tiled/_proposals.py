"""The deep sampler's moves, with proposals that suit many rows and many features."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbayes.infer import Engine, Move, Proposal, reversible_jump
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.infer._reversible_jump import State
from jaxbayes.models.curves.rjmcmc import _block, _moves
from jaxbayes.models.curves.tiled import _shapes

# Enough to cost more than a tile's passes over its rows. More would have more tiles refused.
MOVES_PER_TILE = 200
JUMP_PROBABILITY = 0.4
# Many features soon show which kernels are of no use. So this share of the proposals go by the
# kernels' current probabilities.
INFORMED_SHARE = 0.8
# The kink of a wide feature can be fixed to a row while its width is loose. So some moves draw the
# stride of the width apart from that of the centre, from this range of its log.
SEPARATE_STRIDE_PROBABILITY, LOG_STRETCH_RANGE = 0.6, 4.0


def jumps(given: _moves.Given, log_count_ratios: Float[Array, " COLUMNS"]) -> Engine:
    """The reversible-jump engine for the features that move in one tile."""
    probabilities = given.fixed.kernel_probabilities
    chances = INFORMED_SHARE * probabilities + (1 - INFORMED_SHARE) / len(probabilities)
    given = given._replace(kernel_chances=chances)
    log_half_widths = _shapes.log_half_widths(given.design.kernels)

    def draw_randomness(key: Array, moves: int) -> _moves.Randomness:
        usual_key, own_key = jax.random.split(key)
        usual = _moves.draw_randomness(given, usual_key, moves)
        kernel, separate, fineness, for_normal = jax.random.uniform(own_key, (4, moves))
        stride = _moves.LONGEST_STRIDE * jnp.exp(-LOG_STRETCH_RANGE * fineness)
        stretch = stride * normal_from_uniform(for_normal)
        return usual._replace(
            kernel=pick_kernels(kernel, chances),
            stretch=jnp.where(separate < SEPARATE_STRIDE_PROBABILITY, stretch, usual.stretch),
        )

    def propose(random: _moves.Randomness, move: Move, state: State) -> Proposal:
        """A feature that changes its kernel keeps its width at half height, on average."""
        old = state.features.get(move.slot)
        rescale = log_half_widths[old.kernel] - log_half_widths[random.kernel]
        stretch = random.stretch + jnp.where(random.change_kernel, rescale, 0)
        return _moves.propose(given, random._replace(stretch=stretch), move, state)

    return reversible_jump(
        propose,
        lambda count: log_count_ratios[count],
        moves=MOVES_PER_TILE,
        jump_probability=JUMP_PROBABILITY,
        draw_randomness=draw_randomness,
        commit=partial(_block.commit, given.design),
    )


def pick_kernels(
    uniforms: Float[Array, " moves"], chances: Float[Array, " kernels"]
) -> Int[Array, " moves"]:
    """One for each uniform draw."""
    passed = [uniforms > chances[:k].sum() for k in range(1, len(chances))]
    return sum(passed, jnp.zeros(len(uniforms), int))
