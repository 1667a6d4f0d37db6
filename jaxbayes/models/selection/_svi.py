"""Runs `svi-smc`, `svi-gibbs` and `mean-field`, which differ only in how they hold q(inclusion).

The outer annealing raises q(inclusion) to a power that grows to 1. Under `svi-smc` an inner one
carries the particles from each q(inclusion) to the next.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Float

from jaxbayes._errors import InputError
from jaxbayes.infer import Engine, batched_restarts, recycled_weights, tempered_smc
from jaxbayes.models.selection import _quadratic, _structured
from jaxbayes.models.selection._active import dot
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._settings import Inferred, Settings, sparse_draws
from jaxbayes.models.selection._standardise import pad
from jaxbayes.models.selection._structured import BARRED, RATE, Approximation
from jaxbayes.runtime._chains import Chains, run_chains

MAX_CANDIDATES = 1000
FIRST_POWER, POWER_STEP, INNER_TEMPERATURES = 0.001, 0.05, 3
# Restarts from the full model have these shares of var(y) as sigma ** 2. One more starts empty.
NOISE_SHARES = (1e-2, 3e-3, 1e-3, 1e-4)
ANNEALING_SWEEPS, ROUND_SWEEPS, MOST_SWEEPS, SETTLED_RISE = 20, 20, 400, 0.1
DRAWS = 2000


class Restart(NamedTuple):
    """The particles are weighted draws in proportion to exp(g' matrix g)."""

    q: Approximation
    particles: Float[Array, "particles p"]
    log_weights: Float[Array, " particles"]
    matrix: Float[Array, "p p"]
    power: Float[Array, ""]
    elbo: Float[Array, ""]


@dataclass(frozen=True)
class Optimiser:
    """One step updates every factor of every restart once."""

    method: str
    batched: ClassVar[bool] = True

    def step(self, design: Design, key: Array, restarts: Restart) -> tuple[Restart, None]:
        one = Engine(lambda restart: restart, partial(self.sweep, design))
        return batched_restarts(one, lambda restart: restart.elbo).step(key, restarts)[0], None

    def observe(self, design: Design, restarts: Restart) -> Float[Array, " restarts"]:
        return restarts.elbo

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
    sweep = jax.vmap(_quadratic.gibbs_sweep, (0, None, 0))
    keys = jax.random.split(key, (INNER_TEMPERATURES, len(restart.particles)))
    history = lax.scan(lambda bits, k: (sweep(k, matrix, bits),) * 2, restart.particles, keys)[1]
    return history, jnp.full(keys.shape, 1 / keys.size), restart.log_weights


def optimise(design: Design, settings: Settings, progress: bool | None) -> Inferred:
    if design.candidates > MAX_CANDIDATES:
        raise InputError(
            f"method={settings.method!r} inverts a p x p matrix at every step, so it takes at most "
            f"{MAX_CANDIDATES} columns, and X has {design.candidates}. Use method='collapsed'."
        )
    rng, padded = np.random.default_rng(settings.seed), pad(design)

    def batch() -> Restart:
        starts = [_start(rng, padded, settings.particles, share) for share in (*NOISE_SHARES, None)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *starts)

    # Mean field draws nothing, so further chains would only repeat the first.
    batches = 1 if settings.method == "mean-field" else settings.chains
    chains = Chains([batch() for _ in range(batches)], settings.seed)
    run = partial(
        run_chains, Optimiser(settings.method), padded, progress=progress, label="fitting"
    )
    chains = run(chains, draws=ANNEALING_SWEEPS, keep=False).chains
    trace: list[np.ndarray] = []
    while True:
        chains, elbos, _ = run(chains, draws=settings.sweeps or ROUND_SWEEPS)
        trace.extend(np.hstack(elbos))
        best = int(np.nanargmax(trace[-1]))
        earlier, later = np.array_split(np.array(trace)[-ROUND_SWEEPS:, best], 2)
        settled = later.mean() - earlier.mean() < SETTLED_RISE + later.std()
        if settled or settings.sweeps or len(trace) >= MOST_SWEEPS:
            break
    doubts = [f"The ELBO was still rising after {len(trace)} sweeps. Raise `sweeps`."]
    record = {"sweeps": len(trace), "elbo": [float(row[best]) for row in trace]}
    winner = jax.tree.map(lambda *a: np.concatenate(a)[best].astype(np.float64), *chains.states)
    return Inferred(*_draw(rng, design, winner, settings.method), record, [] if settled else doubts)


def _start(rng: np.random.Generator, design: Design, size: int, share: float | None) -> Restart:
    """The full model with flat particles, or if `share` is None the empty one, already cold."""
    real = np.arange(len(design.columns)) < design.candidates
    allowed, width = real & (share is not None), len(real)
    noise_rate = _structured.noise_shape(design) * (share or 1) * design.y @ design.y
    q: Any = np.outer(allowed, allowed) * 1.0, 0.0, np.zeros(width), np.eye(width), 0.0
    q += np.full(width, RATE**2), noise_rate / design.freedom
    particles = (allowed & (rng.random((size, width)) < 0.5)) * 1.0
    matrix, power = np.diag(np.where(allowed, 0, BARRED)), FIRST_POWER if share else 1.0
    rest: Any = particles, np.full(size, -np.log(size)), matrix, power, 0.0
    return Restart(Approximation(*q), *rest)


def _draw(
    rng: np.random.Generator, design: Design, restart: Any, method: str
) -> tuple[np.ndarray, Any, np.ndarray]:
    q, p = restart.q, design.candidates
    inclusion = np.clip(np.diag(q.joint)[:p], 0, 1)
    if method == "mean-field":
        included = rng.random((DRAWS, p)) < inclusion
    else:
        weights = np.exp(restart.log_weights)
        included = rng.choice(restart.particles[:, :p], DRAWS, p=weights / weights.sum()) > 0
    used, values = np.flatnonzero(included.any(0)), np.zeros((DRAWS, p))
    if len(used):
        covariance = q.covariance[np.ix_(used, used)]
        values[:, used] = rng.multivariate_normal(q.mean[used], covariance, DRAWS, "ignore")
    sigma = np.sqrt(q.noise_rate / rng.gamma(_structured.noise_shape(design), size=(1, DRAWS)))
    return inclusion, sparse_draws(np.where(included, np.arange(p), -1), values, p), sigma
