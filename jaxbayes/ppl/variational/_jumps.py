"""Looks for a likelihood that jumps with a continuous site, which a gradient cannot see.

The factors of such a site drift back to its prior. Every restart may then agree on a poor answer,
so no comparison of them would show the fault.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._read import differ

_SHIFT = 0.2


def has_jump(target: Target, position: Position) -> Bool[Array, ""]:
    """Whether the likelihood changes with numbers in which it is flat, both before and after."""
    before = {name: position[name] for name, site in target.sites.items() if not site.discrete}

    def log_likelihood(continuous: Position) -> Array:
        return target.density(position | continuous).log_likelihood

    value_and_slopes = jax.jit(jax.value_and_grad(log_likelihood))
    first, slopes = value_and_slopes(before)
    after = {name: a + _SHIFT * (slopes[name] == 0) for name, a in before.items()}
    second, later = value_and_slopes(after)
    still_flat = [((slopes[name] != 0) | (later[name] == 0)).all() for name in before]
    return jnp.array(still_flat, bool).all() & jnp.isfinite(first + second) & differ(first, second)
