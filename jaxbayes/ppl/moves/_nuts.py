"""One transition of NumPyro's NUTS on the continuous sites outside all blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbayes._compat import hmc_util
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group, Position

ACCEPTANCE = 0.8


class Metric(NamedTuple):
    """The sampler sees z, where the coordinates are `root @ z`, or `root * z` if it is a vector."""

    step_size: Float[Array, ""]
    root: Float[Array, "..."]


class Transition(NamedTuple):
    """The trajectory's mean probability of acceptance, and whether it diverged."""

    acceptance: Float[Array, ""]
    diverging: Bool[Array, ""]


@jax.custom_vjp
def _no_nan_gradient(x: Array) -> Array:
    """Leapfrog steps are valid under any force. With 0 for NaN they cross what would stop them."""
    return x


_no_nan_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isnan(g), 0, g),))


def nuts(
    target: Target,
    group: Group,
    depth: int,
    metric: Metric,
    key: Array,
    position: Position,
    power: Float[Array, ""],
) -> tuple[Position, Transition]:
    """The new position, in which only the group's sites have moved."""
    start = group.pack(position)[:, 0]

    def at(z: Array) -> Position:
        root = metric.root
        shift = jnp.matmul(root, z, precision="highest") if root.ndim == 2 else root * z
        return position | group.unpack(_no_nan_gradient(start + shift)[:, None])

    kinetic = hmc_util("euclidean_kinetic_energy")
    momentum_key, tree_key = jax.random.split(key)
    begin, leapfrog = hmc_util("velocity_verlet")(
        lambda z: -target.density(at(z)).tempered(power), kinetic
    )
    state = begin(jnp.zeros_like(start), jax.random.normal(momentum_key, start.shape))
    tree = hmc_util("build_tree")(
        leapfrog,
        kinetic,
        state,
        jnp.ones_like(start),
        metric.step_size,
        tree_key,
        max_tree_depth=depth,
    )
    return at(tree.z_proposal), Transition(
        tree.sum_accept_probs / tree.num_proposals, tree.diverging
    )
