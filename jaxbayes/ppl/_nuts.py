"""One transition of NumPyro's NUTS on the continuous sites outside all blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.infer import hmc_util

from jaxbayes.ppl._layout import Group, Position
from jaxbayes.ppl._target import Target

ACCEPTANCE = 0.8


class Metric(NamedTuple):
    """The sampler sees z, where the coordinates are `root @ z`, or `root * z` if it is a vector."""

    step_size: Float[Array, ""]
    root: Float[Array, "..."]


class Transition(NamedTuple):
    acceptance: Float[Array, ""]
    diverging: Bool[Array, ""]


def nuts(
    target: Target,
    group: Group,
    depth: int,
    metric: Metric,
    key: Array,
    position: Position,
    power: Float[Array, ""],
) -> tuple[Position, Transition]:
    start = group.pack(position)[:, 0]

    def at(z: Array) -> Position:
        shift = metric.root @ z if metric.root.ndim == 2 else metric.root * z
        return position | group.unpack((start + shift)[:, None])

    kinetic, (momentum_key, tree_key) = hmc_util.euclidean_kinetic_energy, jax.random.split(key)
    begin, leapfrog = hmc_util.velocity_verlet(
        lambda z: -target.density(at(z)).tempered(power), kinetic
    )
    state = begin(jnp.zeros_like(start), jax.random.normal(momentum_key, start.shape))
    tree = hmc_util.build_tree(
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
