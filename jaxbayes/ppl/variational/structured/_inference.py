"""One restart of `structured_vi`: SMC steps for the choices, in turn with steps of the factors.

The particles' target is tempered in the first half, and the factors' learning rate falls in the
second. At the end the particles are reweighted from Laplace's approximation to the ELBO itself.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbayes._errors import InputError
from jaxbayes.infer._smc import pooled_weights
from jaxbayes.ppl._arguments import Data
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._method import (
    Method,
    Outcome,
    Problem,
    draw_sites,
)
from jaxbayes.ppl.variational._objective import Noise
from jaxbayes.ppl.variational.structured._ascent import optimise
from jaxbayes.ppl.variational.structured._evidence import score_particles
from jaxbayes.ppl.variational.structured._move import Particle
from jaxbayes.ppl.variational.structured._smc import Particles, State

_FIRST_POWER, _TEMPERED_SHARE = 0.2, 0.5
_FIRST_RATE, _LAST_RATE = 0.6, 0.05
_GRADIENT_STEPS, _RECYCLED_STEPS = 6, 24


@dataclass(frozen=True)
class Structured(Method):
    """With so many `particles` in each restart."""

    name: ClassVar[str] = "structured_vi"

    particles: int

    def check(self, data: Data) -> None:
        layout = self.kernel.model.layout
        if not (layout.blocks or any(site.discrete for site in layout.outer.sites)):
            raise InputError(
                "structured_vi needs a discrete site or a block of features, and this model has "
                "none. Use `svi` or `anneal`."
            )
        super().check(data)

    def start(self, problem: Problem, starts: Position, number: Array) -> State:
        smc = Particles(objective := self.objective(problem, shared=True))
        choices, factors = objective.start(jax.tree.map(lambda a: a[number % len(a)], starts))
        particles = jnp.tile(smc.numbers.pack(choices), (self.particles, 1))
        zeros = jnp.zeros(self.particles)
        return State(particles, zeros, zeros, factors, jnp.array(0), smc.numbers.ranges(starts))

    def step(self, problem: Problem, key: Array, state: State) -> State:
        smc = Particles(objective := self.objective(problem, shared=True))
        place_key, neighbour_key, ascent_key, smc_key = jax.random.split(key, 4)
        share, places = (state.steps + 1) / problem.steps, smc.places(place_key)
        power = _FIRST_POWER ** jnp.maximum(1 - share / _TEMPERED_SHARE, 0)
        late = jnp.maximum(share - _TEMPERED_SHARE, 0) / (1 - _TEMPERED_SHARE)
        rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** late**2
        factors = optimise(
            objective,
            rate * jnp.asarray(np.geomspace(1, 0.5, _GRADIENT_STEPS), float),
            ascent_key,
            state.factors,
            jax.vmap(smc.numbers.unpack)(state.particles),
            jax.nn.softmax(state.log_weights),
            smc.neighbours(neighbour_key, places, state),
        )
        state = state._replace(factors=factors, steps=state.steps + 1)
        return smc.advance(smc_key, places, power, state)

    def finish(self, problem: Problem, key: Array, state: State) -> Outcome:
        """The factors are now fixed, so the particles of all further steps can be recycled."""
        smc, factors = Particles(objective := self.objective(problem, shared=True)), state.factors
        smc_key, score_key, pick_key, noise_key, idle_key = jax.random.split(key, 5)

        def advance(state: State, key: Array) -> tuple[State, Any]:
            place_key, key = jax.random.split(key)
            state = smc.advance(key, smc.places(place_key), 1.0, state)
            return state, (state.particles, state.log_weights)

        _, (steps, logs) = lax.scan(advance, state, jax.random.split(smc_key, _RECYCLED_STEPS))
        particles = jax.vmap(smc.canonical)(jnp.concatenate(steps))
        weights = pooled_weights(logs).ravel()
        score, elbos = score_particles(smc, score_key, factors, particles, weights)
        corrections = elbos - objective.map(partial(smc.laplace, factors), particles)

        def draw(given: tuple[Particle, Array, Noise]) -> tuple[dict[str, Array], Array]:
            particle, key, noise = given
            return draw_sites(objective, key, smc.numbers.unpack(particle), factors, noise)

        log_weights = jnp.where(jnp.isfinite(corrections), jnp.log(weights) + corrections, -jnp.inf)
        picks = jax.random.categorical(pick_key, log_weights, shape=(self.draws,))
        keys, noise = jax.random.split(idle_key, self.draws), objective.noise(noise_key, self.draws)
        return Outcome(score, *objective.map(draw, (particles[picks], keys, noise)))
