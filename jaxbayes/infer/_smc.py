"""A sequential Monte Carlo (SMC) sampler (Del Moral, Doucet and Jasra 2006), in log space."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbayes._errors import check_probability
from jaxbayes.infer._engine import Engine, choose
from jaxbayes.infer._precision import precise_engine

_BISECTIONS = 40


class Population(NamedTuple):
    """Weighted particles. `log_normaliser` estimates log Z of their target over the first one's."""

    particles: PyTree
    log_weights: Float[Array, " particles"]
    log_normaliser: Float[Array, ""]


class State(NamedTuple):
    """A `Population` that stands for start x ratio ** inverse_temperature."""

    particles: PyTree
    log_weights: Float[Array, " particles"]
    log_normaliser: Float[Array, ""]
    log_ratios: Float[Array, " particles"]
    inverse_temperature: Float[Array, ""]


class Info(NamedTuple):
    """The effective sample size after reweighting, and whether it called for resampling."""

    ess: Float[Array, ""]
    resampled: Bool[Array, ""]


def tempered_smc(
    log_ratio: Callable[[PyTree], Float[Array, ""]],
    move: Callable[[Array, PyTree, Float[Array, ""]], PyTree],
    inverse_temperatures: ArrayLike | None = None,
    *,
    ess_share: float = 0.5,
) -> Engine:
    """Build a sampler whose `init(particles, log_weights=None)` takes draws from the start.

    Each step raises the inverse temperature, until at 1 further steps only move the particles.

    Args:
        log_ratio: `particle -> ` log of the target over the start, such as a log likelihood. NaN
            counts as -inf.
        move: `(key, particle, inverse_temperature) -> particle`. It must keep
            start x ratio ** inverse_temperature invariant.
        inverse_temperatures: Rising to 1. None takes each step as far as `ess_share` allows.
        ess_share: Resample when the effective sample size falls below this share.
    """
    check_probability("ess_share", ess_share)

    def log_ratios_of(particles: PyTree) -> Array:
        values = jax.vmap(log_ratio)(particles)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def init(particles: PyTree, log_weights: ArrayLike | None = None) -> State:
        particles = jax.tree.map(jnp.asarray, particles)
        log_ratios = log_ratios_of(particles)
        log_weights = jnp.zeros_like(log_ratios) if log_weights is None else log_weights
        zero = jnp.zeros((), log_ratios.dtype)
        return State(particles, log_softmax(log_weights), zero, log_ratios, zero)

    def step(key: Array, state: State) -> tuple[State, Info]:
        reached = state.inverse_temperature
        if inverse_temperatures is None:
            power = next_power(state.log_weights, state.log_ratios, reached, ess_share)
        else:
            ladder = jnp.asarray(inverse_temperatures, reached.dtype)
            power = jnp.where(ladder > reached, ladder, 1).min()
        population, info = advance(
            key,
            Population(state.particles, state.log_weights, state.log_normaliser),
            _scaled(power - reached, state.log_ratios),
            lambda key, particle: move(key, particle, power),
            ess_share,
        )
        return State(*population, log_ratios_of(population.particles), power), info

    return precise_engine(init, step)


def advance(
    key: Array,
    population: Population,
    log_increments: Float[Array, " particles"],
    move: Callable[[Array, PyTree], PyTree],
    ess_share: float = 0.5,
) -> tuple[Population, Info]:
    """The one SMC step: reweight to a new target, resample if need be, and then move."""
    size = len(log_increments)
    keys = jax.random.split(key, size + 1)
    log_weights = population.log_weights + jnp.where(
        jnp.isnan(log_increments), -jnp.inf, log_increments
    )
    ess = effective_size(log_weights)
    resample = ess < ess_share * size
    parents = jnp.where(resample, systematic(keys[0], log_weights), jnp.arange(size))
    moved = Population(
        jax.vmap(move)(keys[1:], jax.tree.map(lambda a: a[parents], population.particles)),
        log_softmax(jnp.where(resample, 0, log_weights)),
        population.log_normaliser + logsumexp(log_weights),
    )
    return moved, Info(ess, resample)


def recycled_weights(states: State) -> Float[Array, "steps particles"]:
    """Weights for the final target over the particles of all steps, which sum to 1.

    Each step is reweighted to the target and counts in proportion to its effective sample size
    (Gramacy, Samworth and King 2010).

    Args:
        states: States of `tempered_smc` along a leading axis, as `lax.scan` stacks them.
    """
    remaining = 1 - states.inverse_temperature[:, None]
    return pooled_weights(states.log_weights + _scaled(remaining, states.log_ratios))


def pooled_weights(log_weights: Float[Array, "steps particles"]) -> Float[Array, "steps particles"]:
    """Of populations that have one target. Each counts as much as its effective sample size."""
    sizes = jax.vmap(effective_size)(log_weights)
    return sizes[:, None] / sizes.sum() * jax.nn.softmax(log_weights)


def effective_size(log_weights: Float[Array, " particles"]) -> Float[Array, ""]:
    """Kish's effective sample size, from weights that need not be normalised."""
    return 1 / jnp.square(jax.nn.softmax(log_weights)).sum()


def systematic(key: Array, log_weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """Parents, each chosen within one of its expected number of times."""
    weights, size = jax.nn.softmax(log_weights), len(log_weights)
    totals = jnp.cumsum(weights)
    points = (jnp.arange(size) + jax.random.uniform(key)) / size * totals[-1]
    # Rounding must not carry the last point past the last particle that has any weight.
    last = jnp.where(weights > 0, jnp.arange(size), 0).max()
    return jnp.minimum(jnp.searchsorted(totals, points, side="right"), last)


def _scaled(factor: Array, log_ratios: Array) -> Array:
    """Their product, in which 0 times an infinity is 0."""
    return jnp.where(factor > 0, factor * log_ratios, 0)


def next_power(
    log_weights: Array, log_ratios: Array, reached: Array, ess_share: ArrayLike
) -> Float[Array, ""]:
    """The inverse temperature at which the effective size just falls below its share, or 1."""
    wanted = ess_share * len(log_weights)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        enough = effective_size(log_weights + _scaled(middle - reached, log_ratios)) >= wanted
        return choose(enough, (middle, bracket[1]), (bracket[0], middle))

    return lax.fori_loop(0, _BISECTIONS, halve, (reached, jnp.ones_like(reached)))[1]
