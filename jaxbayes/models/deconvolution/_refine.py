"""Turns the default's variational fits into posterior draws, by short Hamiltonian chains.

Independent factors cannot say that one component may take subjects from another, so their bands
are too narrow. The ELBO's Hessian can (Giordano and others 2015), and it shapes the chains' steps.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg

from jaxbayes.infer._engine import choose
from jaxbayes.infer._shards import across_shards, shard_count
from jaxbayes.models.deconvolution._density import Mixtures, normalised
from jaxbayes.models.deconvolution._model import Likelihood, mixture_log_density
from jaxbayes.models.deconvolution._quadrature import Problem
from jaxbayes.models.deconvolution._search import Candidate
from jaxbayes.runtime._ascents import take
from jaxbayes.runtime._chains import Chains, run_chains
from jaxbayes.runtime._tasks import stack

CHAINS, WARMUP, DRAWS = 32, 15, 35
_THREADS, _LEAPS, _TARGET_ACCEPTANCE = 2, 4, 0.8


class Walker(NamedTuple):
    """`point` has a row of (log weight, mean, log sd) for each slot. `root` shapes the steps."""

    point: Float[Any, "k 3"]
    active: Bool[Any, " k"]
    root: Float[Any, "k 3 3*k"]
    step_size: Float[Any, ""]
    steps: Int[Any, ""]


def log_posterior(problem: Problem, active: Array, point: Array) -> tuple[Array, Array]:
    """This device's part of it, and that part's terms, in which differences keep their digits."""
    total = logsumexp(point[:, 0], where=active)
    log_weights = jnp.where(active, point[:, 0] - total, -1e30)

    def of_block(rows: Likelihood) -> Array:
        return rows.weight * mixture_log_density(rows, log_weights, point[:, 1], point[:, 2])

    priors = problem.prior.concentration * log_weights + problem.prior.log_density(*point[:, 1:].T)
    # The weights ignore their total, so any proper density for it will do.
    terms = jnp.append(jnp.where(active, priors, 0), -(total**2) / 2) / shard_count()
    terms = jnp.append(terms, jax.vmap(of_block)(problem.blocks))
    return terms.sum(), terms


def transition(problem: Problem, key: Array, walker: Walker) -> Walker:
    gradient_and_terms = jax.grad(log_posterior, 2, has_aux=True)
    momentum_key, size_key, accept_key = jax.random.split(key, 3)
    first_momentum = jax.random.normal(momentum_key, walker.root.shape[-1:])
    size = walker.step_size * jax.random.uniform(size_key, minval=0.6, maxval=1.4)

    def leap(carry: tuple[Array, Array], shares: Array) -> tuple[tuple[Array, Array], Array]:
        point, momentum = carry
        gradient, terms = gradient_and_terms(problem, walker.active, point)
        momentum += (
            shares[0] * size * (across_shards(gradient)[..., None] * walker.root).sum((0, 1))
        )
        return (point + shares[1] * size * (walker.root * momentum).sum(-1), momentum), terms

    shares = jnp.array([[0.5, 1], *[[1, 1]] * (_LEAPS - 1), [0.5, 0]])
    (point, momentum), terms = lax.scan(leap, (walker.point, first_momentum), shares)
    gain = across_shards((terms[-1] - terms[0]).sum())
    log_ratio = gain - (momentum**2 - first_momentum**2).sum() / 2
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    tuning = jnp.where(walker.steps < WARMUP, 0.8 * (chance - _TARGET_ACCEPTANCE), 0)
    return walker._replace(
        point=choose(jax.random.uniform(accept_key) < chance, point, walker.point),
        step_size=walker.step_size * jnp.exp(tuning),
        steps=walker.steps + 1,
    )


@dataclass(frozen=True)
class Hamiltonian:
    batched: ClassVar[bool] = True

    def step(self, problem: Problem, key: Array, walkers: Walker) -> tuple[Walker, None]:
        keys = jax.random.split(key, len(walkers.point))
        with jax.default_matmul_precision("highest"):
            return jax.vmap(transition, (None, 0, 0))(problem, keys, walkers), None

    def observe(self, problem: Problem, walkers: Walker) -> Array:
        return walkers.point


def refine(
    problem: Problem,
    candidates: list[Candidate],
    weights: np.ndarray,
    seed: int,
    progress: bool | None,
) -> Mixtures:
    """Each candidate gets chains in proportion to its weight."""
    rng = np.random.default_rng(seed)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(CHAINS) + 0.5) / CHAINS)
    largest = max(candidates[i].size for i in chosen)
    capacity = 5 if largest <= 5 else len(problem.slots)
    templates = {i: _walker(candidates[i], capacity) for i in set(chosen)}
    walkers = stack([templates[i] for i in chosen])
    noise = rng.normal(size=(CHAINS, 1, 1, 3 * capacity))
    walkers = walkers._replace(point=walkers.point + 0.3 * (walkers.root * noise).sum(-1))
    parts = [take(rows, walkers) for rows in np.split(np.arange(CHAINS), _THREADS)]
    run = run_chains(
        Hamiltonian(), problem, Chains(parts, seed), draws=WARMUP + DRAWS, progress=progress
    )
    points = np.concatenate(run.draws[:, WARMUP:].swapaxes(1, 2)).astype(float)
    log_weights, means, log_sds = np.moveaxis(points, -1, 0)
    return normalised(np.exp(log_weights) * walkers.active[:, None], means, np.exp(log_sds))


def _walker(candidate: Candidate, capacity: int) -> Walker:
    size, (weights, means, sds) = candidate.size, candidate.components.T
    factors = take(slice(size), candidate.position.factors)
    values, vectors = np.linalg.eigh(candidate.position.curvature[: 6 * size, : 6 * size])
    vectors = vectors[np.arange(6 * size) % 6 < 3]
    covariance = vectors / np.maximum(np.abs(values), 1e-6) @ vectors.T
    pairs = zip(factors.counts, factors.root, strict=True)
    units = linalg.block_diag(*(linalg.block_diag(count**-0.5, root) for count, root in pairs))
    # The Hessian holds only nearby, so no step is much longer than a component is wide.
    limits = units / np.column_stack([np.ones(size), sds, np.full(size, 0.5)]).reshape(-1, 1)
    values, vectors = np.linalg.eigh(np.linalg.inv(covariance) + limits.T @ limits)
    root = np.zeros((3 * capacity, 3 * capacity))
    root[: 3 * size, : 3 * size] = units @ vectors / np.sqrt(values) @ vectors.T
    point = np.zeros((capacity, 3))
    point[:size] = np.column_stack([np.log(weights), means, np.log(sds)])
    active = np.arange(capacity) < size
    return Walker(point, active, root.reshape(capacity, 3, -1), np.array(0.4), np.array(0))
