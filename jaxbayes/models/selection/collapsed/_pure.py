"""The `collapsed` method with no work on the host, for `jit` and `vmap`.

It takes the steps that `_run.py` gives the runner. Sizes that a fit would grow are fixed here.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbayes.infer._smc import Population
from jaxbayes.models.selection._model import Design, dot
from jaxbayes.models.selection.collapsed import _annealer, _gibbs, _run
from jaxbayes.models.selection.collapsed._active import EMPTY

POPULATIONS = 2


class Walkers(NamedTuple):
    """Each walker's point, and the posterior that they sample."""

    design: Design
    points: _gibbs.Point


def shorten(columns: Float[Array, "k n"]) -> Float[Array, "k m"]:
    """Rows with the same inner products and a length of at most k, by modified Gram-Schmidt.

    Forming X'X would square its rounding, and a batched call of LAPACK can hang a CPU.
    """
    if columns.shape[1] <= len(columns):
        return columns

    def project_out(rest: Array, k: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(rest[k])
        unit = rest[k] / jnp.where(norm > 0, norm, 1)
        along = dot(rest, unit)
        return (rest - jnp.outer(along, unit)).at[k].set(0), along

    return lax.scan(project_out, columns, jnp.arange(len(columns)))[1].T


def start(key: Array, design: Design, particles: int, capacity: int) -> Walkers:
    """Anneal, replace a population that has missed the mode, correct, and let the walkers settle.

    The design's `candidates` and `freedom` must be plain numbers.
    """
    anneal_key, correct_key, settle_key = jax.random.split(key, 3)
    most = min(_run.annealing_capacity(design, capacity), capacity)
    states = jax.vmap(partial(_anneal, design, particles, most))(
        jax.random.split(anneal_key, POPULATIONS)
    )
    best = jnp.nanmax(states.population.particles.log_target, axis=1)
    sources = jnp.where(best < best.max() - _run.LOST, best.argmax(), jnp.arange(POPULATIONS))
    points = jax.vmap(_annealer.correct, (0, None, 0))(
        jax.random.split(correct_key, POPULATIONS),
        design,
        jax.tree.map(lambda a: a[sources], states),
    )
    slots, effects, sigma = (a.reshape(-1, *a.shape[2:]) for a in points)
    more = (0, 0), (0, capacity - most)
    points = _gibbs.Point(
        jnp.pad(slots, more, constant_values=EMPTY), jnp.pad(effects, more), sigma
    )
    return lax.scan(
        lambda walkers, key: (sweep(key, walkers)[0], None),
        Walkers(jax.tree.map(jnp.asarray, design), points),
        jax.random.split(settle_key, _run.SETTLING_SWEEPS),
    )[0]


def sweep(key: Array, walkers: Walkers) -> tuple[Walkers, Float[Array, "walkers p"]]:
    """The fit's Gibbs step. Also gives each column's probability given the rest."""
    design, points = walkers
    count, capacity = points.slots.shape
    state = _gibbs.State(points, jnp.zeros((count, len(design.columns))))
    state, _ = _gibbs.GibbsSampler().step(_gibbs.Problem(design, capacity), key, state)
    return Walkers(design, state.points), state.chances


def _anneal(design: Design, particles: int, most: int, key: Array) -> _annealer.State:
    """One population, from uniform over models to q(model)."""
    start_key, step_key = jax.random.split(key)
    draw = partial(_uniform_model, design.candidates, most)
    slots = jax.vmap(draw)(jax.random.split(start_key, particles))
    zeros, rate = jnp.zeros(particles), _annealer.STARTING_RATE / design.scale
    state = _annealer.State(
        Population(_annealer.Particle(slots, zeros), zeros - jnp.log(particles), jnp.zeros(())),
        jnp.ones(design.candidates) / rate,
        jnp.array([rate, jnp.log(rate)]),
        jnp.zeros((), int),
    )
    problem = _annealer.Problem(design, jnp.array(_run.POWERS, float), most)
    return lax.scan(
        lambda state, key: _annealer.Annealer().step(problem, key, state),
        state,
        jax.random.split(step_key, len(_run.POWERS)),
    )[0]


def _uniform_model(candidates: int, most: int, key: Array) -> Int[Array, " most"]:
    size_key, columns_key, order_key = jax.random.split(key, 3)
    size = jax.random.choice(size_key, most + 1, p=_run.uniform_sizes(candidates, most))
    columns = jax.random.permutation(columns_key, candidates)[:most]
    return jnp.where(jax.random.permutation(order_key, most) < size, columns, EMPTY)
