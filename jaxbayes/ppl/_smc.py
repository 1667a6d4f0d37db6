"""`smc`: tempered sequential Monte Carlo from the prior of a NumPyro model to its posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_integer, check_seed, warn
from jaxbayes.infer._smc import State, systematic, tempered_smc
from jaxbayes.ppl._devices import Devices, on_local_devices
from jaxbayes.ppl._summary import Blocks, blocks_of, capacity_warnings
from jaxbayes.ppl.moves._births import MEMORY
from jaxbayes.ppl.moves._nuts import ACCEPTANCE, Metric
from jaxbayes.ppl.moves._sweep import Sweep, Tuning, adapt
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._start import check_model, from_prior
from jaxbayes.runtime.placement._devices import shard_batch

_ESS_SHARE, _MOST_STAGES, _DEPTH = 0.7, 500, 3
_LEAST_SWEEPS, _FORGOTTEN, _STUCK = 2, 0.3, 0.9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SMCResult:
    """`samples` have equal weights. `converged` is false if there is a reason to doubt them."""

    samples: dict[str, Any]
    log_evidence: Any
    converged: Any
    _blocks: Blocks = field(repr=False)


class Particle(NamedTuple):
    position: Position
    log_likelihood: Float[Array, ""]


class Stage(NamedTuple):
    """`memory` is how much the particles still resemble their parents, from 0 to 1."""

    state: State
    tuning: Tuning
    memory: Float[Array, ""]
    number: Int[Array, ""]


def smc(
    model: Callable[..., Any],
    /,
    *args: Any,
    particles: int = 1000,
    seed: int = 0,
    max_sweeps: int = 20,
    **kwargs: Any,
) -> SMCResult:
    """Sample a NumPyro model, with or without blocks of `features`, and estimate its evidence.

    It can be jitted and vmapped, though it then cannot warn: look at `converged`.

    Args:
        model: Its priors must be proper. Other arguments are passed on to it.
        particles: The error of `log_evidence` falls as the root of their number.
        seed: The same seed, data and installation give the same result.
        max_sweeps: At each temperature the particles move until they forget their parents, or for
            this many passes over the sites.
    """
    check_integer("particles", particles, MEMORY)
    check_integer("max_sweeps", max_sweeps, 1)
    check_seed(seed)
    target = Target(model, args, kwargs)
    check_model(target, from_prior)
    sweep = Sweep(target, _DEPTH * target.differentiable, {})

    def run(key: Array, devices: Devices) -> tuple[dict[str, Array], Blocks, Stage]:
        last = _anneal(sweep, devices, particles, max_sweeps, key)
        keys = jax.random.split(jax.random.fold_in(key, _MOST_STAGES + 1), particles)
        positions = jax.vmap(target.complete)(keys, last.state.particles.position)
        return jax.vmap(target.values)(positions), blocks_of(target), last

    samples, blocks, last = on_local_devices(run, jax.random.key(seed))
    evidence, reached = last.state.log_normaliser, last.state.inverse_temperature
    warnings = {
        f"The likelihood was not fully in after {_MOST_STAGES} stages.": reached < 1,
        "The particles hardly moved at the last stage. Raise `max_sweeps` or `particles`.": (
            last.memory > _STUCK
        ),
        **capacity_warnings(blocks, samples),
    }
    converged = jnp.isfinite(evidence) & ~jnp.array(list(warnings.values())).any()
    if is_traced(evidence):
        return SMCResult(samples, evidence, converged, blocks)
    if not np.isfinite(evidence):
        raise InputError("The likelihood is 0 or infinite at the particles. Check the model.")
    for warning in filter(warnings.__getitem__, warnings):
        warn(warning)
    return SMCResult(jax.device_get(samples), float(evidence), bool(converged), blocks)


def _anneal(sweep: Sweep, devices: Devices, particles: int, max_sweeps: int, key: Array) -> Stage:
    """Carry particles from the prior to the posterior, and give the last stage."""
    engine = tempered_smc(lambda p: p.log_likelihood, lambda _, p, power: p, ess_share=_ESS_SHARE)

    def unfinished(stage: Stage) -> Array:
        return (stage.state.inverse_temperature < 1) & (stage.number <= _MOST_STAGES)

    def advance(stage: Stage) -> Stage:
        step_key, parent_key, move_key = jax.random.split(jax.random.fold_in(key, stage.number), 3)
        state, _ = engine.step(step_key, stage.state)
        # The last step stops short of resampling, and the samples must have equal weights.
        parents = systematic(parent_key, state.log_weights)
        moved, tuning, memory = _move(
            sweep,
            devices,
            max_sweeps,
            stage.tuning,
            move_key,
            jax.tree.map(lambda a: a[parents], state.particles),
            state.inverse_temperature,
        )
        fresh = engine.init(moved)._replace(
            log_normaliser=state.log_normaliser, inverse_temperature=state.inverse_temperature
        )
        return Stage(fresh, tuning, memory, stage.number + 1)

    keys = jax.random.split(jax.random.fold_in(key, 0), particles)
    positions = jax.vmap(lambda key: from_prior(sweep.target, key))(keys)
    state = engine.init(
        Particle(positions, jax.vmap(sweep.target.density)(positions).log_likelihood)
    )
    tuning = sweep.first_tuning(positions)
    tuning = tuning._replace(metric=_metric(sweep, tuning.metric.step_size, positions))
    return lax.while_loop(unfinished, advance, Stage(state, tuning, jnp.zeros(()), jnp.array(1)))


def _move(
    sweep: Sweep,
    devices: Devices,
    most: int,
    tuning: Tuning,
    key: Array,
    parents: Particle,
    power: Array,
) -> tuple[Particle, Tuning, Array]:
    """Sweep until the particles forget their parents. Also gives a `Stage`'s tuning and memory."""

    def traits(particles: Particle) -> Array:
        """Signs about the median, since early log likelihoods have no variance."""
        counts = [particles.position[name].sum(1) for name in sweep.target.blocks]
        values = jnp.stack([particles.log_likelihood, *counts])
        signs = 1.0 * (values > jnp.median(values, 1, keepdims=True))
        return (signs - signs.mean(1, keepdims=True)) / (signs.std(1, keepdims=True) + 1e-9)

    def again(carry: tuple) -> Array:
        *_, memory, done = carry
        return (done < most) & ((done < _LEAST_SWEEPS) | (memory.max() > _FORGOTTEN))

    def move_one(tuning: Tuning, key: Array, particle: Particle) -> tuple[Particle, Any]:
        position, statistics = sweep(tuning, key, particle.position, power)
        return Particle(position, sweep.target.density(position).log_likelihood), statistics

    def once(carry: tuple) -> tuple:
        particles, tuning, _, done = carry
        keys = jax.random.split(jax.random.fold_in(key, done), len(parents.log_likelihood))
        particles, statistics = shard_batch(jax.vmap(partial(move_one, tuning)), devices)(
            keys, particles
        )
        step_size = tuning.metric.step_size * jnp.exp(
            statistics.transition.acceptance.mean() - ACCEPTANCE
        )
        metric = _metric(sweep, jnp.minimum(step_size, 2), particles.position)
        tuning = adapt(tuning, statistics, jnp.array(2.0))._replace(metric=metric)
        return particles, tuning, (traits(particles) * first).mean(1), done + 1

    first = traits(parents)
    moved, tuning, memory, _ = lax.while_loop(again, once, (parents, tuning, first[:, 0], 0))
    return moved, tuning, memory[0]


def _metric(sweep: Sweep, step_size: Array, positions: Position) -> Metric:
    """The particles' covariance, or with too few for each coordinate only its diagonal."""
    points = jnp.nan_to_num(jax.vmap(sweep.smooth.pack)(positions)[..., 0], posinf=0, neginf=0)
    (count, size), sds = points.shape, points.std(0) + 1e-7 * jnp.abs(points).mean(0) + 1e-30
    if not 1 < size <= count // 10:
        return Metric(step_size, sds)
    scores = (points - points.mean(0)) / sds
    correlations = jnp.matmul(scores.T, scores, precision="highest") / count
    return Metric(
        step_size, sds[:, None] * jnp.linalg.cholesky(correlations + 1e-4 * jnp.eye(size))
    )
