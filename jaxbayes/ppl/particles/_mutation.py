"""Moves the particles at one temperature, with proposals that are tuned on all of them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbayes.infer._engine import choose
from jaxbayes.ppl._devices import Devices
from jaxbayes.ppl.moves._covariance import MOST_COORDINATES, Whitening, first_estimate, whiten
from jaxbayes.ppl.moves._nuts import ACCEPTANCE, Metric
from jaxbayes.ppl.moves._sweep import Sweep, Tuning, adapt
from jaxbayes.ppl.particles._strata import Strata
from jaxbayes.ppl.target._layout import Position
from jaxbayes.runtime.placement._devices import shard_batch

_LEAST_SWEEPS, _FORGOTTEN, _LEAST_MEMBERS = 2, 0.3, 16


class Particle(NamedTuple):
    position: Position
    log_likelihood: Float[Array, ""]


class Shape(NamedTuple):
    """Of some particles' continuous outer sites. With no `whitening`, the metric is diagonal."""

    metric: Metric
    whitening: Whitening | None


class Proposal(NamedTuple):
    """NUTS has one of the `shapes` for each stratum. A walk changes strata, and so has only one."""

    tuning: Tuning
    shapes: Shape


def first_proposal(sweep: Sweep, strata: Strata, positions: Position) -> Proposal:
    tuning, points = sweep.first_tuning(positions), _points(sweep, positions)
    (count, size), shapes = points.shape, strata.size if sweep.uses_nuts else 1
    dense = 1 < size <= max(MOST_COORDINATES, count // 10 if shapes == 1 else 0)
    blank = Shape(tuning.metric, first_estimate(size).whitening if dense else None)
    pooled = _fit_shape(points, blank, jnp.ones(count, bool), blank.metric.step_size)
    each = jax.tree.map(lambda a: jnp.broadcast_to(a, (shapes, *a.shape)), pooled)
    return Proposal(tuning._replace(metric=pooled.metric), each)


def mutate(
    sweep: Sweep,
    strata: Strata,
    devices: Devices,
    most: int,
    proposal: Proposal,
    key: Array,
    parents: Particle,
    power: Array,
) -> tuple[Particle, Proposal, Array]:
    """Sweep until the particles forget their parents. Also gives how much they remember."""
    stratified = len(proposal.shapes.metric.step_size) > 1

    def traits(particles: Particle) -> Array:
        """Signs about the median, since early log likelihoods have no variance."""
        counts = [particles.position[name].sum(1) for name in sweep.target.blocks]
        values = jnp.stack([particles.log_likelihood, *counts])
        signs = 1.0 * (values > jnp.median(values, 1, keepdims=True))
        return (signs - signs.mean(1, keepdims=True)) / (signs.std(1, keepdims=True) + 1e-9)

    def again(carry: tuple) -> Array:
        *_, memory, done = carry
        return (done < most) & ((done < _LEAST_SWEEPS) | (memory.max() > _FORGOTTEN))

    def move_one(proposal: Proposal, key: Array, particle: Particle) -> tuple[Particle, Any]:
        def metric_at(position: Position) -> Metric:
            return jax.tree.map(lambda a: a[strata.of(position)], proposal.shapes.metric)

        position, statistics = sweep(
            proposal.tuning,
            key,
            particle.position,
            power,
            metric_at=metric_at if stratified else None,
        )
        return Particle(position, sweep.target.density(position).log_likelihood), statistics

    def once(carry: tuple) -> tuple:
        particles, proposal, _, done = carry
        keys = jax.random.split(jax.random.fold_in(key, done), len(parents.log_likelihood))
        move_all = shard_batch(jax.vmap(partial(move_one, proposal)), devices)
        particles, statistics = move_all(keys, particles)
        homes = jax.vmap(strata.of)(particles.position) * stratified
        points, acceptances = _points(sweep, particles.position), statistics.transition.acceptance
        shapes = _refit_shapes(proposal.shapes, points, homes, acceptances)
        tuning = adapt(proposal.tuning, statistics, jnp.array(2.0))
        tuning = tuning._replace(metric=jax.tree.map(lambda a: a[0], shapes.metric))
        return particles, Proposal(tuning, shapes), (traits(particles) * first).mean(1), done + 1

    first = traits(parents)
    moved, proposal, memory, _ = lax.while_loop(again, once, (parents, proposal, first[:, 0], 0))
    return moved, proposal, memory[0]


def _points(sweep: Sweep, positions: Position) -> Float[Array, "particles coordinates"]:
    return jax.vmap(sweep.continuous.pack)(positions)[..., 0]


def _refit_shapes(shapes: Shape, points: Array, homes: Array, acceptances: Array) -> Shape:
    """Each to the particles whose home it is, if there are enough."""

    def refit(old: Shape, number: Array) -> Shape:
        members = homes == number
        step_size = old.metric.step_size * jnp.exp(acceptances.mean(where=members) - ACCEPTANCE)
        new = _fit_shape(points, old, members, jnp.minimum(step_size, 2))
        return choose(members.sum() >= _LEAST_MEMBERS, new, old)

    return lax.map(lambda pair: refit(*pair), (shapes, jnp.arange(len(shapes.metric.step_size))))


def _fit_shape(points: Array, old: Shape, chosen: Bool[Array, " n"], step_size: Array) -> Shape:
    if old.whitening:
        whitening = whiten(old.whitening, points, chosen)
        return Shape(Metric(step_size, whitening.root), whitening)
    sds = points.std(0, where=chosen[:, None]) + 1e-7 * jnp.abs(points).mean(0) + 1e-30
    return Shape(Metric(step_size, sds), None)
