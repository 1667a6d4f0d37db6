"""The proposals of the search: a birth, a death or a replacement, or a new outer choice.

They need no reverse and no density, since the search only optimises. Each is chosen by the
log-density at the factors' means, which is cheap, and is judged by the ELBO afterwards.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.ppl.target._density import Proposals
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._changes import Numbers
from jaxbayes.ppl.variational._gaussians import independent
from jaxbayes.ppl.variational._objective import Factors, Objective
from jaxbayes.ppl.variational.annealing._births import find_birth

BIRTH, DEATH, REPLACEMENT = range(3)
_OUTER_TRIES = 64


def move_in_block(
    objective: Objective,
    name: str,
    proposals: Proposals,
    key: Array,
    kind: Int[Array, ""],
    temperature: Float[Array, ""],
    choices: Position,
    factors: Factors,
) -> tuple[Position, Factors]:
    """An empty block has a birth whatever the `kind`, and a full one a replacement for a birth."""
    block, active = objective.target.blocks[name], choices[name]
    slots, (death_key, birth_key) = jnp.arange(len(active)), jax.random.split(key)
    position = objective.position(choices, tuple(factor.mean for factor in factors))
    kind = jnp.where(active.all() & (kind == BIRTH), REPLACEMENT, kind)
    kind = jnp.where(active.any(), kind, BIRTH)
    active &= (kind == BIRTH) | (slots != _pick_victim(objective, name, death_key, position))

    position |= {name: active}
    slot, feature, sds = find_birth(objective, name, proposals, birth_key, temperature, position)
    born = (slots == slot) & (kind != DEATH)

    position |= block.unpack(jnp.where(born, feature[:, None], block.pack(position)))
    moved = list(factors)
    for number, part in enumerate(objective.parts):
        if part.switch == name:
            new, old = independent(feature[None, ~block.discrete], sds), factors[number]
            moved[number] = old._replace(
                mean=jnp.where(born[:, None], new.mean, old.mean),
                root=jnp.where(born[:, None, None], new.root, old.root),
            )
    return {each: position[each] for each in choices} | {name: active | born}, tuple(moved)


def change_outer_choice(
    objective: Objective,
    numbers: Numbers,
    ranges: Float[Array, " numbers"],
    key: Array,
    choices: Position,
    factors: Factors,
) -> tuple[Position, Factors]:
    """Change one number of a discrete outer site. Changes that lose little are preferred."""
    pairing_key, place_key, pick_key = jax.random.split(key, 3)
    old, means = numbers.pack(choices), tuple(factor.mean for factor in factors)

    def changed(key: Array, place: Array) -> Position:
        partners = numbers.pairing(key, ranges).partners(old)
        return choices | numbers.unpack(jnp.where(jnp.arange(len(old)) == place, partners, old))

    def log_density(choices: Position) -> Array:
        return objective.density(objective.position(choices, means)).tempered(1)

    places = jax.random.randint(place_key, (_OUTER_TRIES,), 0, len(old))
    tried = jax.vmap(changed)(jax.random.split(pairing_key, _OUTER_TRIES), places)
    logs = objective.map(log_density, tried)
    best = _pick_by_loss(pick_key, logs, jnp.isfinite(logs))
    return jax.tree.map(lambda a: a[best], tried), factors


def _pick_victim(objective: Objective, name: str, key: Array, position: Position) -> Array:
    active = position[name]

    def without(slot: Array) -> Array:
        left = active & (jnp.arange(len(active)) != slot)
        return objective.density(position | {name: left}).tempered(1)

    return _pick_by_loss(key, objective.map(without, jnp.arange(len(active))), active)


def _pick_by_loss(key: Array, logs: Float[Array, " n"], allowed: Bool[Array, " n"]) -> Array:
    """A large loss keeps a fair chance, since the other factors may yet make up for it."""
    losses = jnp.nan_to_num(logs.max(where=allowed, initial=-jnp.inf) - logs, posinf=1e30)
    return jax.random.categorical(key, jnp.where(allowed, -jnp.log1p(losses) / 2, -jnp.inf))
