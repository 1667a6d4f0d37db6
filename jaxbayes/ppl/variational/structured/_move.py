"""The move of one particle: a Metropolis-Hastings step that may change several numbers at once.

The gain of changing each number alone is computed for all of them together, which is wide work
and suits a GPU. Each number then changes with the probability that a Gibbs step would give it,
thinned to a random expected total. A small total makes a locally informed move (Zanella 2020).
With no thinning it is an exact Gibbs draw of numbers that are independent of each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._engine import choose
from jaxbayes.ppl.variational._changes import Pairing

Particle = Int[Array, " numbers"]


class Neighbourhood(NamedTuple):
    """A particle, its log target, and what that gains if each open number changes alone."""

    particle: Particle
    log_target: Float[Array, ""]
    gains: Float[Array, " places"]


def move(
    log_targets: Callable[[Int[Array, "rows numbers"]], Float[Array, " rows"]],
    pairing: Pairing,
    places: Int[Array, " places"],
    moves: int,
    key: Array,
    particle: Particle,
) -> Particle:
    """So many moves of the numbers at these distinct `places`. They keep the target invariant."""
    alone = places[:, None] == jnp.arange(len(particle))
    rows = jnp.concatenate([jnp.zeros((1, len(particle)), bool), alone])

    def around(particle: Particle) -> Neighbourhood:
        logs = log_targets(jnp.where(rows, pairing.partners(particle), particle))
        gains = jnp.where(jnp.isfinite(logs[1:]), logs[1:] - logs[0], -jnp.inf)
        return Neighbourhood(particle, logs[0], gains.clip(max=1e30))

    def step(old: Neighbourhood, uniforms: Array) -> tuple[Neighbourhood, None]:
        # Most moves expect a change or two. The others keep many numbers mixing.
        expected = len(places) ** (uniforms[0] ** 2)
        forward = _log_chances(old.gains, expected)
        changes = jnp.log(uniforms[2:]) < forward
        changed = (alone & changes[:, None]).any(0)
        new = around(jnp.where(changed, pairing.partners(old.particle), old.particle))
        backward = _log_chances(new.gains, expected)
        log_ratio = new.log_target - old.log_target
        log_ratio += _log_proposal(backward, changes) - _log_proposal(forward, changes)
        return choose(jnp.log(uniforms[1]) < log_ratio, new, old), None

    uniforms = jax.random.uniform(key, (moves, 2 + len(places)))
    return lax.scan(step, around(particle), uniforms)[0].particle


def _log_chances(gains: Float[Array, " places"], expected: Array) -> Float[Array, " places"]:
    logs = jax.nn.log_sigmoid(gains)
    # No change is certain, since a set of changes that is refused would be proposed for ever.
    return jnp.minimum(logs - jnp.log(jnp.maximum(jnp.exp(logs).sum() / expected, 1)), -0.1)


def _log_proposal(log_chances: Array, changes: Bool[Array, " places"]) -> Float[Array, ""]:
    return jnp.where(changes, log_chances, jnp.log1p(-jnp.exp(log_chances))).sum()
