"""SMC nested in structured variational inference, with the coefficients and sigma collapsed.

q is q(model) q(coefficients, sigma | model) q(slab variances | model) q(lambda). Particles stand
for q(model), which is annealed from uniform while the last two factors are updated.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbayes.infer._smc import Population, advance, systematic
from jaxbayes.models.selection._model import Design, dot, log_model_prior, log_slab
from jaxbayes.models.selection.collapsed._active import (
    EMPTY,
    Regression,
    draw_effects,
    regress,
    residualise,
)
from jaxbayes.models.selection.collapsed._gibbs import Point
from jaxbayes.models.selection.collapsed._sweep import Conditionals, Slab, conditionals, sweep
from jaxbayes.runtime._sampler import Sampler

# Of lambda, at a slab scale of 1.
STARTING_RATE = 0.3


class Problem(NamedTuple):
    """`powers` is xi at each step. Models have at most `most` columns."""

    design: Design
    powers: Float[Array, " steps"]
    most: ArrayLike


class Particle(NamedTuple):
    """`log_target` is the log of its unnormalised, tempered q."""

    slots: Int[Array, " slots"]
    log_target: Float[Array, ""]


class State(NamedTuple):
    """`sizes` are root mean squared effects, given inclusion. `rate` has E and E log of lambda."""

    population: Population
    sizes: Float[Array, " p"]
    rate: Float[Array, " 2"]
    steps: Int[Array, ""]

    @property
    def slab(self) -> Slab:
        """The normal curve below the Laplace density that touches it at each column's size."""
        rate, log_rate = self.rate
        return Slab(rate / self.sizes, log_rate + jnp.log(jnp.pi / 2) / 2 - rate * self.sizes / 2)


def log_q(design: Design, slab: Slab, fit: Regression) -> Float[Array, ""]:
    """Of a model, unnormalised and before tempering."""
    heights = jnp.where(fit.slots == EMPTY, 0, slab.log_height[fit.slots]).sum()
    return log_model_prior(design, fit.size) + heights + fit.log_evidence(design)


@dataclass(frozen=True)
class Annealer(Sampler):
    """One step is one temperature of the SMC sampler and one update of the slab."""

    name: ClassVar[str] = "selection/annealer"
    batched: ClassVar[bool] = True

    def step(self, problem: Problem, key: Array, state: State) -> tuple[State, None]:
        design, slab, power = problem.design, state.slab, problem.powers[state.steps]
        slots, log_target = state.population.particles
        fits, roots = jax.vmap(partial(regress, design))(slots, slab.precision[slots])

        def move(key: Array, start: tuple[Regression, Array]) -> tuple[Particle, Conditionals]:
            fit, others = start[0], residualise(design, *start)
            heights = slab.log_height[fit.slots]
            given_rest = conditionals(design, fit, others, slab, heights, problem.most, power)
            fit = sweep(key, design, fit, others, lambda _: slab, problem.most, power)
            return Particle(fit.slots, power * log_q(design, slab, fit)), given_rest

        increments = power * jax.vmap(partial(log_q, design, slab))(fits) - log_target
        start = state.population._replace(particles=(fits, roots))
        population, _ = advance(key, start, increments, move)
        particles, (probability, square) = population.particles

        # The floor gives a size even to a column that no particle would take.
        weights, chances = jnp.exp(population.log_weights), probability + 1e-20
        inclusion = dot(weights, chances)
        sizes = jnp.sqrt(dot(weights, chances * square) / inclusion)
        shape, rate = 1 + inclusion.sum(), design.scale + dot(inclusion, sizes)
        learned = jnp.stack([shape / rate, digamma(shape) - jnp.log(rate)])
        rate = jnp.where(power == 1, learned, state.rate)
        return State(population._replace(particles=particles), sizes, rate, state.steps + 1), None


@jax.jit
def correct(key: Array, design: Design, state: State) -> Point:
    """Equally weighted draws from the true posterior, by importance sampling from q."""
    slab, (particles, log_weights, _) = state.slab, state.population
    keys = jax.random.split(key, len(log_weights) + 1)

    def complete(key: Array, particle: Particle) -> tuple[Point, Array]:
        slots = particle.slots
        fit, root = regress(design, slots, slab.precision[slots])
        effects, sigma = draw_effects(key, design, fit, root)
        normal = (
            slab.log_height[slots] - (slab.precision[slots] * effects**2 + jnp.log(2 * jnp.pi)) / 2
        )
        log_ratio = log_slab(design, fit.size, jnp.abs(effects).sum())
        log_ratio -= jnp.where(slots == EMPTY, 0, normal).sum()
        log_ratio += log_q(design, slab, fit) - particle.log_target
        return Point(slots, effects, sigma), jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)

    points, log_ratios = jax.vmap(complete)(keys[1:], particles)
    parents = systematic(keys[0], log_weights + log_ratios)
    return jax.tree.map(lambda a: a[parents], points)
