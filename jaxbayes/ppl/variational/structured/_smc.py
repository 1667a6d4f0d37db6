"""The particles of the choices: their target, and one SMC step.

They follow the ELBO of their choices by Laplace's method. That is the log weight at the factors'
means, and so needs no draws.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbayes.infer._smc import Population, advance
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._changes import Numbers
from jaxbayes.ppl.variational._objective import Factors, Objective
from jaxbayes.ppl.variational.structured._move import Particle, move

_MOVES, _MOST_PLACES = 3, 128


class State(NamedTuple):
    """Of one restart.

    Attributes:
        log_targets: Of the particles, under the target for which they were last weighted.
        ranges: Of the particles' numbers.
    """

    particles: Int[Array, "particles numbers"]
    log_weights: Float[Array, " particles"]
    log_targets: Float[Array, " particles"]
    factors: Factors
    steps: Int[Array, ""]
    ranges: Float[Array, " numbers"]


class Particles:
    """The target of the particles, and their SMC step, for given Gaussian factors."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.numbers = objective, Numbers(objective.target, objective.discrete)
        blocks = objective.target.blocks.items()
        self._inner = [(n, s.name) for n, block in blocks for s in block.sites if s.discrete]

    def laplace(self, factors: Factors, particle: Particle) -> Float[Array, ""]:
        """The ELBO of a particle's choices, if the posterior given them were the factors."""
        choices = self.numbers.unpack(particle)
        return self.objective.log_weight(choices, factors, self.objective.no_noise())

    def log_targets(self, factors: Factors, power: ArrayLike, rows: Array) -> Array:
        """The discrete sites of an idle slot follow their prior, which sums to 1."""
        objective = self.objective

        def log_target(particle: Particle) -> Array:
            total, choices = power * self.laplace(factors, particle), self.numbers.unpack(particle)
            if self._inner:
                means = tuple(factor.mean for factor in factors)
                terms = objective.target.terms(objective.position(choices, means))
                total += sum(jnp.where(choices[b], 0, terms[s]).sum() for b, s in self._inner)
            return jnp.asarray(total)

        return objective.map(log_target, rows, 4)

    def canonical(self, particle: Particle) -> Particle:
        """With 0 for the discrete sites of idle slots, on which nothing depends."""
        choices = self.numbers.unpack(particle)
        for block, site in self._inner:
            choices[site] = jax.vmap(jnp.multiply)(choices[block], choices[site])
        return self.numbers.pack(choices)

    def places(self, key: Array) -> Int[Array, " places"]:
        """The numbers that one step may change."""
        size = len(self.numbers.binary)
        if size <= _MOST_PLACES:
            return jnp.arange(size)
        return jax.random.permutation(key, size)[:_MOST_PLACES]

    def advance(self, key: Array, places: Array, power: ArrayLike, state: State) -> State:
        """Reweight to the new factors and power, resample if need be, and move."""
        log_targets = partial(self.log_targets, state.factors, power)

        def move_one(key: Array, particle: Particle) -> Particle:
            pairing_key, key = jax.random.split(key)
            pairing = self.numbers.pairing(pairing_key, state.ranges)
            return move(log_targets, pairing, places, _MOVES, key, particle)

        old = Population(state.particles, state.log_weights, jnp.zeros(()))
        new, _ = advance(key, old, log_targets(old.particles) - state.log_targets, move_one)
        return state._replace(
            particles=new.particles,
            log_weights=new.log_weights,
            log_targets=log_targets(new.particles),
        )

    def neighbours(self, key: Array, places: Array, state: State) -> Position:
        """For each place, a particle in which it has been switched, if it is binary."""
        parents = jax.random.categorical(key, state.log_weights, shape=places.shape)
        chosen = state.particles[parents]
        switched = (places[:, None] == jnp.arange(chosen.shape[1])) & self.numbers.binary
        return jax.vmap(self.numbers.unpack)(jnp.where(switched, 1 - chosen, chosen))
