"""Finds a new feature: the best of many candidates, and the spread of its first factor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbayes.ppl._totals import SUM
from jaxbayes.ppl.target._density import Proposals
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._separable import Feature, Halves, Totals, resized
from jaxbayes.ppl.variational._objective import Objective

# A candidate costs one feature's work in a separable block, and the whole model's in any other.
_SEPARABLE_TRIES, _OTHER_TRIES = 512, 64
_PARENTS, _CHILDREN_EACH = 4, 32
# The distances at which a new feature's curvature is measured, as shares of the prior's spread.
_DISTANCES = 3.0 ** -np.arange(12)


class Birth(NamedTuple):
    """`sds` are those of the feature's continuous coordinates."""

    slot: Int[Array, ""]
    feature: Feature
    sds: Float[Array, " continuous"]


class Candidates(NamedTuple):
    """For a new feature.

    Attributes:
        spreads: Of each coordinate, under the proposal.
        log_density: `(slot, feature) -> ` the log-density with it added, up to a constant.
        runs: The cost of that, in runs of the whole model.
    """

    slots: Int[Array, " tries"]
    features: Float[Array, "tries coordinates"]
    spreads: Float[Array, " coordinates"]
    log_density: Callable[[Array, Feature], Float[Array, ""]]
    runs: float


def find_birth(
    objective: Objective,
    name: str,
    proposals: Proposals,
    key: Array,
    temperature: Float[Array, ""],
    position: Position,
) -> Birth:
    """A candidate is picked by its log-density over the temperature."""
    draw = _separable_candidates if name in objective.full.separable else _other_candidates
    draw_key, pick_key = jax.random.split(key)
    tried = draw(objective, name, proposals, draw_key, position)
    logs = objective.map(lambda each: tried.log_density(*each), tried[:2], tried.runs)
    best = jax.random.categorical(pick_key, logs / temperature)
    continuous = np.flatnonzero(~objective.target.blocks[name].discrete)
    sds = _first_sds(objective, tried, best, continuous, logs[best])
    return Birth(tried.slots[best], tried.features[best], sds)


def _separable_candidates(
    objective: Objective, name: str, proposals: Proposals, key: Array, position: Position
) -> Candidates:
    block, wide = objective.full.blocks[name], objective.widened(position)
    many, group = resized(objective.full, block, _SEPARABLE_TRIES)
    blank = group.unpack(jnp.zeros((len(block.discrete), _SEPARABLE_TRIES)))
    blank[name] = jnp.zeros(_SEPARABLE_TRIES, bool)
    key, mix_key = jax.random.split(key)
    drawn = many.redraw(key, wide | blank, {site.name: True for site in block.sites}, proposals)

    halves, active = Halves(objective.full, block, wide), position[name]
    terms = jax.vmap(halves.terms, 1, -1)(objective.target.blocks[name].pack(position))
    totals = tuple(r.over_slots(active, a) for r, a in zip(halves.reductions, terms, strict=True))

    def log_density(slot: Array, feature: Feature) -> Array:
        rest = halves.rest(halves.add(totals, feature), active.sum() + 1)
        return rest._replace(log_prior=rest.log_prior + halves.log_prior(feature)).tempered(1)

    features, runs = group.pack(drawn).T, 1 / block.capacity
    spreads = features.std(0)
    are_real = all(jnp.issubdtype(a.dtype, jnp.floating) for a in jax.tree.leaves(totals))
    if are_real and all(reduction is SUM for reduction in halves.reductions):
        gains = objective.map(_gain_at_best_scale(halves, totals, active.sum()), features, runs)
        features = _with_children(mix_key, features, jnp.nan_to_num(gains, posinf=0))
    return Candidates(
        jnp.full(len(features), active.argmin()), features, spreads, log_density, runs
    )


def _gain_at_best_scale(halves: Halves, totals: Totals, count: Array) -> Callable[[Feature], Array]:
    """What a feature would gain, to second order, if its terms could be multiplied by any number.

    So a candidate that has the right shape stands out even if its height is wrong.
    """

    def log_density(totals: Totals) -> Array:
        return halves.rest(totals, count + 1).tempered(1)

    # Sums of the Hessian's rows. They are its diagonal, if the data's rows are independent.
    ones = jax.tree.map(jnp.ones_like, totals)
    forces, curvatures = lax.optimization_barrier(
        jax.jvp(jax.grad(log_density), (totals,), (ones,))
    )

    def gain(feature: Feature) -> Array:
        terms = lax.optimization_barrier(halves.terms(feature))
        slope = sum((a * force).sum() for a, force in zip(terms, forces, strict=True))
        bend = sum((a**2 * jnp.abs(b)).sum() for a, b in zip(terms, curvatures, strict=True))
        return jnp.square(slope) / (2 * bend)

    return gain


def _with_children(key: Array, features: Array, gains: Float[Array, " tries"]) -> Array:
    """The most promising candidates, each many times, with some coordinates from the others."""
    parents = features[lax.top_k(gains, _PARENTS)[1]].repeat(_CHILDREN_EACH, 0)
    inherited = jax.random.bernoulli(key, 0.5, parents.shape)
    return jnp.where(inherited, parents, features[: len(parents)])


def _other_candidates(
    objective: Objective, name: str, proposals: Proposals, key: Array, position: Position
) -> Candidates:
    """Each is for a random idle slot, and from that slot's own prior."""
    target, active = objective.target, position[name]
    block, (slot_key, key) = target.blocks[name], jax.random.split(key)
    slots = jax.random.categorical(slot_key, jnp.where(active, -jnp.inf, 0), shape=(_OTHER_TRIES,))

    def draw(key: Array, slot: Array) -> Feature:
        chosen = {site.name: ~active for site in block.sites}
        return block.pack(target.redraw(key, position, chosen, proposals))[:, slot]

    def log_density(slot: Array, feature: Feature) -> Array:
        born = jnp.arange(block.capacity) == slot
        values = block.unpack(jnp.where(born, feature[:, None], block.pack(position)))
        return objective.density(position | values | {name: active | born}).tempered(1)

    features = jax.vmap(draw)(jax.random.split(key, _OTHER_TRIES), slots)
    return Candidates(slots, features, features.std(0), log_density, 1)


def _first_sds(
    objective: Objective, tried: Candidates, best: Array, continuous: np.ndarray, here: Array
) -> Float[Array, " continuous"]:
    """By Laplace's method, from the shortest second difference that is well above rounding."""
    slot, feature = tried.slots[best], tried.features[best]
    spreads = tried.spreads[continuous].clip(1e-6, 1e6)
    distances = _DISTANCES[:, None] * spreads
    shifts = distances[..., None] * np.eye(len(feature))[continuous]
    logs = objective.map(
        lambda shift: tried.log_density(slot, feature + shift),
        jnp.stack([shifts, -shifts]).reshape(-1, len(feature)),
        tried.runs,
    )
    bends = jnp.abs((logs - here).reshape(2, *distances.shape).sum(0))
    sds = jnp.where(bends > 1, distances / jnp.sqrt(bends.clip(1, 9)), spreads)
    return sds.min(0)
