"""One step of `svi-smc`, `svi-gibbs` or `mean-field`, which differ in how they hold q(inclusion).

The outer annealing raises q(inclusion) to a power that grows to 1. Under `svi-smc` an inner one
carries the particles from each q(inclusion) to the next.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float

from jaxbayes.infer import Engine, recycled_weights, tempered_smc
from jaxbayes.models.selection._model import Design, dot
from jaxbayes.models.selection.svi import _quadratic, _structured
from jaxbayes.models.selection.svi._structured import BARRED, Approximation
from jaxbayes.runtime._restarts import Optimiser

POWER_STEP, INNER_TEMPERATURES = 0.05, 3


class Restart(NamedTuple):
    """The particles are weighted draws in proportion to exp(g' matrix g)."""

    q: Approximation
    particles: Float[Array, "particles p"]
    log_weights: Float[Array, " particles"]
    matrix: Float[Array, "p p"]
    power: Float[Array, ""]
    elbo: Float[Array, ""]


@dataclass(frozen=True)
class StructuredOptimiser(Optimiser):
    """One step updates every factor of every restart once."""

    name: ClassVar[str] = "selection/svi"
    method: str

    def engine(self, design: Design) -> Engine:
        return Engine(lambda restart: restart, partial(self.sweep, design))

    def observe_restart(self, design: Design, restart: Restart) -> Float[Array, ""]:
        return restart.elbo

    def sweep(self, design: Design, key: Array, restart: Restart) -> tuple[Restart, None]:
        q = _structured.update_coefficients(design, restart.q)
        q = _structured.update_noise(design, _structured.update_precisions(design, q))
        matrix = restart.power * _structured.inclusion_matrix(design, q)
        matrix = jnp.where(jnp.diag(~design.real), BARRED, matrix)
        if self.method == "mean-field":
            q = update_mean_field(q, matrix)
        else:
            draw = _bridge if self.method == "svi-smc" else _gibbs_chains
            history, weights, log_weights = draw(key, restart, matrix)
            bits, weights = history.reshape(-1, len(matrix)), weights.ravel()
            entropy = _quadratic.log_mass_of_distinct(matrix, history[-1])
            entropy -= dot(weights, _quadratic.log_mass(matrix, bits))
            q = q._replace(joint=_joint(bits, weights), entropy=jnp.maximum(entropy, 0))
            restart = restart._replace(particles=history[-1], log_weights=log_weights)
        power = jnp.minimum(restart.power + POWER_STEP, 1)
        elbo = _structured.elbo(design, q)
        return restart._replace(q=q, matrix=matrix, power=power, elbo=elbo), None


def update_mean_field(q: Approximation, matrix: Float[Array, "p p"]) -> Approximation:
    """With independent columns in q(inclusion), each updated once."""
    means = _quadratic.mean_field_sweep(matrix, q.inclusion)
    joint = jnp.outer(means, means) + jnp.diag(means * (1 - means))
    return q._replace(joint=joint, entropy=(entr(means) + entr(1 - means)).sum())


def _joint(bits: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, "p p"]:
    """Rounded weights must not leave a column that is always in with a chance just short of 1."""
    departures = bits - bits[weights.argmax()]
    drift = dot(weights, departures)
    means, centred = bits[weights.argmax()] + drift, departures - drift
    return jnp.outer(means, means) + dot(centred.T * weights, centred)


def _bridge(key: Array, restart: Restart, matrix: Array) -> tuple[Array, Array, Array]:
    """The particles of every step, their weights, and the log weights of the last step's."""
    change = matrix - restart.matrix
    engine = tempered_smc(
        partial(_quadratic.log_mass, change),
        lambda key, bits, power: _quadratic.gibbs_sweep(key, matrix - (1 - power) * change, bits),
        np.arange(1, INNER_TEMPERATURES + 1) / INNER_TEMPERATURES,
    )
    last, states = lax.scan(
        lambda state, key: (engine.step(key, state)[0],) * 2,
        engine.init(restart.particles, restart.log_weights),
        jax.random.split(key, INNER_TEMPERATURES),
    )
    return states.particles, recycled_weights(states), last.log_weights


def _gibbs_chains(key: Array, restart: Restart, matrix: Array) -> tuple[Array, Array, Array]:
    """The same as `_bridge` gives, from independent chains with equal weights."""
    sweep = jax.vmap(_quadratic.gibbs_sweep, (0, None, 0))
    keys = jax.random.split(key, (INNER_TEMPERATURES, len(restart.particles)))
    history = lax.scan(lambda bits, k: (sweep(k, matrix, bits),) * 2, restart.particles, keys)[1]
    return history, jnp.full(keys.shape, 1 / keys.size), restart.log_weights
