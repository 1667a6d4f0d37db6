"""Turns the default's variational fits into posterior draws, by short Hamiltonian chains.

Independent factors cannot say that one component may take subjects from another, so their bands
are too narrow. The ELBO's Hessian can (Giordano and others 2015), and it shapes the chains' steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg

from jaxbayes.infer._hmc import hmc
from jaxbayes.infer._shards import shard_count
from jaxbayes.models.deconvolution._density import Mixtures, normalised
from jaxbayes.models.deconvolution._model import Likelihood, mixture_log_density
from jaxbayes.models.deconvolution.quadrature._diagnostics import Diagnostics, mixing
from jaxbayes.models.deconvolution.quadrature._newton import Problem
from jaxbayes.models.deconvolution.quadrature._search import Candidate
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Chains, Job
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime._trees import stack, take

CHAINS, WARMUP, DRAWS = 32, 15, 35
_THREADS, _LEAPFROGS, _TARGET_ACCEPTANCE = 2, 4, 0.8
# Each round that fails its checks is followed by a longer one.
_THINNINGS, _STEP_CUT, _AMPLE_ACCEPTANCE = (1, 4, 16), 0.7, 0.85
# A step diverged if its energy rose by 69 or more, which float32 can still tell from 0.
_DIVERGENT_ACCEPTANCE = 1e-30


class Walker(NamedTuple):
    """`point` has a row of (log weight, mean, log sd) for each slot. `root` shapes the steps."""

    point: Float[Any, "k 3"]
    active: Bool[Any, " k"]
    root: Float[Any, "k 3 3*k"]
    step_size: Float[Any, ""]
    steps: Int[Any, ""]


class Counts(NamedTuple):
    """Of the transitions after the warm-up."""

    transitions: Int[Any, ""]
    accepted: Int[Any, ""]
    divergent: Int[Any, ""]


def log_posterior_terms(problem: Problem, active: Array, point: Array) -> Float[Array, " terms"]:
    """This device's part of it: its share of the priors, and a term for each of its rows."""
    total = logsumexp(point[:, 0], where=active)
    log_weights = jnp.where(active, point[:, 0] - total, -1e30)

    def of_block(rows: Likelihood) -> Array:
        return rows.weight * mixture_log_density(rows, log_weights, point[:, 1], point[:, 2])

    priors = problem.prior.concentration * log_weights + problem.prior.log_density(*point[:, 1:].T)
    # The weights ignore their total, so any proper density for it will do.
    terms = jnp.append(jnp.where(active, priors, 0), -(total**2) / 2) / shard_count()
    return jnp.append(terms, jax.vmap(of_block)(problem.blocks))


def transition(problem: Problem, key: Array, walker: Walker) -> Walker:
    """One HMC step of a jittered size, which during the warm-up is then adapted."""
    return _counted_transition(problem, key, walker)[0]


def _counted_transition(problem: Problem, key: Array, walker: Walker) -> tuple[Walker, Counts]:
    momentum_key, size_key, accept_key = jax.random.split(key, 3)
    point, acceptance = hmc(
        partial(log_posterior_terms, problem, walker.active),
        walker.point,
        jax.random.normal(momentum_key, walker.root.shape[-1:]),
        jax.random.uniform(accept_key),
        step_size=walker.step_size * jax.random.uniform(size_key, minval=0.6, maxval=1.4),
        leapfrogs=_LEAPFROGS,
        velocity=lambda momentum: (walker.root * momentum).sum(-1),
        force=lambda gradient: (gradient[..., None] * walker.root).sum((0, 1)),
    )
    tuning = jnp.where(walker.steps < WARMUP, 0.8 * (acceptance - _TARGET_ACCEPTANCE), 0)
    events = True, (point != walker.point).any(), acceptance < _DIVERGENT_ACCEPTANCE
    counts = Counts(*((walker.steps >= WARMUP) & event for event in events))
    step_size = walker.step_size * jnp.exp(tuning)
    return walker._replace(point=point, step_size=step_size, steps=walker.steps + 1), counts


@dataclass(frozen=True)
class Hamiltonian(Sampler):
    """One step is an HMC transition of every walker."""

    name: ClassVar[str] = "deconvolution/hmc"
    batched: ClassVar[bool] = True
    sums_over_rows: ClassVar[bool] = True

    def step(self, problem: Problem, key: Array, walkers: Walker) -> tuple[Walker, Counts | None]:
        keys = jax.random.split(key, len(walkers.point))
        walkers, counts = jax.vmap(_counted_transition, (None, 0, 0))(problem, keys, walkers)
        return walkers, jax.tree.map(jnp.sum, counts)

    def observe(self, problem: Problem, walkers: Walker) -> Array:
        return walkers.point


@dataclass(frozen=True)
class UncountedHamiltonian(Hamiltonian):
    """The same chain, for checkpoints that hold no counts."""

    def step(self, problem: Problem, key: Array, walkers: Walker) -> tuple[Walker, None]:
        keys = jax.random.split(key, len(walkers.point))
        return jax.vmap(transition, (None, 0, 0))(problem, keys, walkers), None


def refine(
    sampler: Hamiltonian,
    problem: Problem,
    candidates: list[Candidate],
    weights: np.ndarray,
    points: np.ndarray,
    seed: int,
    progress: bool | None,
) -> Plan[tuple[Mixtures, Diagnostics]]:
    """Each candidate gets chains in proportion to its weight. They are judged at `points`."""
    rng = np.random.default_rng(seed)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(CHAINS) + 0.5) / CHAINS)
    largest = max(candidates[i].size for i in chosen)
    capacity = 5 if largest <= 5 else len(problem.slots)
    templates = {i: _walker(candidates[i], capacity) for i in set(chosen)}
    walkers = stack([templates[i] for i in chosen])
    noise = rng.normal(size=(CHAINS, 1, 1, 3 * capacity))
    walkers = walkers._replace(point=walkers.point + 0.3 * (walkers.root * noise).sum(-1))
    chains = Chains(_in_threads(walkers), seed)
    for thin in _THINNINGS:
        job = Job(sampler, problem, chains, WARMUP + DRAWS, thin, progress=progress)
        run = yield from run_job(job)
        draws = np.concatenate(run.draws[:, WARMUP:].swapaxes(1, 2)).astype(float)
        log_weights, means, log_sds = np.moveaxis(draws, -1, 0)
        density = normalised(np.exp(log_weights) * walkers.active[:, None], means, np.exp(log_sds))
        counts = run.totals or Counts(CHAINS * (DRAWS - 1), np.diff(means, axis=1).any(-1).sum(), 0)
        shares = (float(n / counts.transitions) for n in (counts.accepted, counts.divergent))
        diagnostics = Diagnostics(*mixing(density, points), *shares)
        if diagnostics.failure is None:
            break
        cut = _STEP_CUT if diagnostics.acceptance < _AMPLE_ACCEPTANCE else 1
        chains = run.chains._replace(states=_in_threads(_retuned(run.chains.states, chosen, cut)))
    return density, diagnostics


def _in_threads(walkers: Walker) -> list[Walker]:
    return [take(rows, walkers) for rows in np.split(np.arange(CHAINS), _THREADS)]


def _retuned(parts: Sequence[Walker], chosen: np.ndarray, cut: float) -> Walker:
    """A short warm-up is noisy, so the chains of a candidate share their median step size."""
    walkers = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    medians = np.array([np.median(walkers.step_size[chosen == each]) for each in chosen])
    return walkers._replace(step_size=cut * medians)


def _walker(candidate: Candidate, capacity: int) -> Walker:
    """A walker at a fit's centre, whose steps are shaped by the fit's Hessian."""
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
    # When the scales lie far apart, rounding can take the least of them below 0.
    values = np.maximum(values, 1e-15 * values.max())
    root = np.zeros((3 * capacity, 3 * capacity))
    root[: 3 * size, : 3 * size] = units @ vectors / np.sqrt(values) @ vectors.T
    point = np.zeros((capacity, 3))
    point[:size] = np.column_stack([np.log(weights), means, np.log(sds)])
    active = np.arange(capacity) < size
    return Walker(point, active, root.reshape(capacity, 3, -1), np.array(0.4), np.array(0))
