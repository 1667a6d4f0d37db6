"""Where births come from: the prior or the user's proposal, or else near features that died."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbayes.ppl.target._density import Proposals, Target
from jaxbayes.ppl.target._layout import Group, Position

MEMORY = 32
_LEARNED_SHARE, _BANDWIDTH = 0.6, 0.5


class Memory(NamedTuple):
    """Features that died lately. The best births are like them, since each undoes a death."""

    examples: Float[Array, "coordinates memory"]
    widths: Float[Array, "coordinates 1"]


def memory_of(examples: Float[Array, "coordinates memory"]) -> Memory:
    """The examples, with a bandwidth for each coordinate from their spread."""
    examples = jnp.nan_to_num(examples, posinf=0, neginf=0)
    deviations = jnp.abs(examples - examples.mean(1, keepdims=True)).mean(1, keepdims=True)
    return Memory(
        examples, _BANDWIDTH * deviations + 1e-5 * (1e-3 + jnp.abs(examples).mean(1, keepdims=True))
    )


def propose_births(
    target: Target,
    block: Group,
    proposals: Proposals,
    memory: Memory,
    key: Array,
    position: Position,
) -> tuple[Position, Float[Array, " slots"]]:
    """Fill the idle slots with proposals, and give the proposal's log density in every slot."""
    assert block.name is not None
    given_key, source_key, example_key, noise_key = jax.random.split(key, 4)
    active = position[block.name]
    # With every slot on, the proposal cannot depend on the booleans that it is to change.
    all_on = position | {block.name: jnp.ones_like(active)}
    drawn = target.redraw(
        given_key, all_on, {site.name: ~active for site in block.sites}, proposals
    )
    learned = ~active & jax.random.bernoulli(source_key, _LEARNED_SHARE, active.shape)
    centres = memory.examples[:, jax.random.randint(example_key, active.shape, 0, MEMORY)]
    noise = memory.widths * ~block.discrete[:, None] * jax.random.normal(noise_key, centres.shape)
    matrix = jnp.where(learned, centres + noise, block.pack(drawn))

    log_given = target.log_redraw(all_on | block.unpack(matrix), block, proposals)
    log_proposal = jnp.logaddexp(
        np.log1p(-_LEARNED_SHARE) + jnp.where(jnp.isnan(log_given), -jnp.inf, log_given),
        np.log(_LEARNED_SHARE) + _log_learned(memory, block.discrete, matrix),
    )
    return position | block.unpack(matrix), log_proposal


def _log_learned(
    memory: Memory,
    discrete: Bool[np.ndarray, " coordinates"],
    matrix: Float[Array, "coordinates slots"],
) -> Float[Array, " slots"]:
    """Each example is blurred in its continuous coordinates, and exact in its discrete ones."""
    gaps, widths = matrix[..., None] - memory.examples[:, None], memory.widths[..., None]
    blurred = -((gaps / widths) ** 2) / 2 - jnp.log(widths * np.sqrt(2 * np.pi))
    logs = jnp.where(discrete[:, None, None], jnp.where(gaps == 0, 0, -jnp.inf), blurred)
    return jax.nn.logsumexp(logs.sum(0), -1) - np.log(MEMORY)
