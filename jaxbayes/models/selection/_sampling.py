"""Runs the `collapsed` and `mcmc` methods: a start, then Gibbs sweeps for as long as they need."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxbayes.infer._smc import Population
from jaxbayes.models.selection import _collapsed, _gibbs
from jaxbayes.models.selection._active import EMPTY
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._settings import Inferred, Settings, largest_model, sparse_draws
from jaxbayes.models.selection._standardise import pad
from jaxbayes.runtime._chains import Chains, run_chains

STARTING_CAPACITY = 32
POWERS = np.append(np.arange(1, 13) / 12, np.ones(3))
# A population whose best model is this far below another's, in log q, has missed the mode.
LOST = 10.0
SETTLING_SWEEPS, FIRST_SWEEPS, MOST_SWEEPS = 3, 16, 1024
WARM_UP_POWERS, WARM_UP_SWEEPS = np.linspace(0.4, 1, 13), 12
# No further round starts that would take the run past this many multiply-adds.
WORK_LIMIT = 3e11
# Standard errors of inclusion probabilities, and gaps between chains: enough, and too large.
GOOD_ERROR, GOOD_GAP, BAD_ERROR, BAD_GAP = 0.01, 0.06, 0.04, 0.15
FULL_SHARE = 0.005


def sample(design: Design, settings: Settings, progress: bool | None) -> Inferred:
    """A run whose active sets fill up starts again with twice the slots."""
    limit = min(largest_model(design), settings.max_variables)
    # Models much past half the rows fit anything, and would swamp the start of the annealing.
    roomy = limit if design.candidates < design.freedom else min(design.freedom // 2, limit)
    capacity, padded = 8 * -(-int(min(roomy, STARTING_CAPACITY)) // 8), pad(design)
    while True:
        most = min(capacity, limit)
        start = _anneal if settings.method == "collapsed" else _warm_up
        chains = start(padded, settings, capacity, most, progress)
        for inferred in _rounds(_gibbs.Problem(padded, most), chains, settings, progress):
            sizes = np.diff(inferred.coefficients.indptr)
            full = most < design.candidates and np.mean(sizes == most) > FULL_SHARE
            if full and most < limit:
                break
        else:
            break
        capacity *= 2
    if full:
        cure = "Raise `max_variables`." if most < largest_model(design) else "More rows are needed."
        inferred.doubts.append(
            f"The models reached their limit of {most} columns, so some may be left out. {cure}"
        )
    return inferred


def _anneal(
    design: Design, settings: Settings, capacity: int, most: int, progress: bool | None
) -> Chains:
    rng, size = np.random.default_rng(settings.seed), settings.particles
    rate = _collapsed.STARTING_RATE

    def uniform_start() -> _collapsed.State:
        parts: Any = _uniform_models(rng, design.candidates, most, (size, capacity)), np.zeros(size)
        population: Any = _collapsed.Particle(*parts), np.full(size, -np.log(size)), 0.0
        rest: Any = np.full(len(design.columns), 1 / rate), np.array([rate, np.log(rate)]), 0
        return jax.tree.map(np.asarray, _collapsed.State(Population(*population), *rest))

    chains = run_chains(
        _collapsed.Annealer(),
        _collapsed.Problem(design, POWERS, most),  # type: ignore[arg-type]
        Chains([uniform_start() for _ in range(settings.chains)], settings.seed),
        draws=len(POWERS),
        keep=False,
        progress=progress,
        label="annealing",
    ).chains
    best = np.array([np.nanmax(s.population.particles.log_target) for s in chains.states])
    sources = np.where(best < best.max() - LOST, best.argmax(), np.arange(len(best)))
    seeds = rng.integers(2**31, size=len(sources))
    points = [
        jax.device_get(_collapsed.correct(jax.random.key(seed), design, chains.states[source]))
        for seed, source in zip(seeds, sources, strict=True)
    ]
    chains = chains._replace(states=_fresh(points, design))
    problem, sampler = _gibbs.Problem(design, most), _gibbs.GibbsSampler()
    return run_chains(sampler, problem, chains, draws=SETTLING_SWEEPS, keep=False).chains


def _uniform_models(
    rng: np.random.Generator, candidates: int, most: int, shape: tuple[int, int]
) -> np.ndarray:
    sizes = np.arange(most + 1)
    log_counts = -special.gammaln(sizes + 1) - special.gammaln(candidates - sizes + 1)
    slots = np.full(shape, EMPTY)
    for row in slots:
        size = rng.choice(sizes, p=special.softmax(log_counts))
        row[:size] = rng.choice(candidates, size, replace=False)
    return rng.permuted(slots, axis=1)


def _warm_up(
    design: Design, settings: Settings, capacity: int, most: int, progress: bool | None
) -> Chains:
    shape = settings.particles, capacity
    empty: Any = np.full(shape, EMPTY), np.zeros(shape), np.ones(shape[0])
    chains = Chains(_fresh([_gibbs.Point(*empty)] * settings.chains, design), settings.seed)
    for power in [*WARM_UP_POWERS, 1.0, 1.0]:
        chains = run_chains(
            _gibbs.GibbsSampler(),
            _gibbs.Problem(design, most, power),
            chains,
            draws=WARM_UP_SWEEPS,
            keep=False,
            progress=progress,
            label="warm-up",
        ).chains
    return chains


def _fresh(points: list[_gibbs.Point], design: Design) -> list[_gibbs.State]:
    zeros: Any = np.zeros((len(points[0].sigma), len(design.columns)))
    return [_gibbs.State(point, zeros) for point in points]


def _rounds(
    problem: _gibbs.Problem, chains: Chains, settings: Settings, progress: bool | None
) -> Iterator[Inferred]:
    """The result so far, each time that the number of sweeps has doubled."""
    design = problem.design
    chains = chains._replace(states=_fresh([state.points for state in chains.states], design))
    capacity = chains.states[0].points.slots.shape[1]
    work = 3 * settings.chains * settings.particles * capacity * design.columns.size
    kept, sweeps, more = [], 0, settings.sweeps or FIRST_SWEEPS
    while True:
        run = run_chains(_gibbs.GibbsSampler(), problem, chains, draws=more, progress=progress)
        chains, sweeps = run.chains, sweeps + more
        kept.append(run.draws)
        draws = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
        chances = np.array([state.chances for state in chains.states], np.float64) / sweeps
        inferred = _collect(draws, chances[..., : design.candidates])
        yield inferred
        record, more = inferred.record, sweeps
        settled = record["standard_error"] <= GOOD_ERROR and record["gap"] <= GOOD_GAP
        if settled or settings.sweeps or 2 * sweeps > min(MOST_SWEEPS, WORK_LIMIT / work):
            return


def _collect(draws: _gibbs.Point, chances: np.ndarray) -> Inferred:
    """`chances` has shape (chain, walker, candidate). A chain's draws go walker after walker."""
    by_walker = chances.reshape(-1, chances.shape[-1])
    slots, effects, sigma = (np.swapaxes(a, 1, 2) for a in draws)
    sweeps, capacity = slots.shape[2:]
    error = float(by_walker.std(0, ddof=1).max() / np.sqrt(len(by_walker)))
    gap = float(np.ptp(chances.mean(1), axis=0).max())
    doubts = []
    if not (error <= BAD_ERROR and gap <= BAD_GAP):
        doubts.append(
            f"The run has not converged: inclusion probabilities have standard errors of up to "
            f"{error:.2f}, and differ between chains by up to {gap:.2f}. Raise `particles`, or "
            f"`sweeps`, of which this run had {sweeps}."
        )
    values = (effects * sigma[..., None]).reshape(-1, capacity)
    return Inferred(
        np.clip(by_walker.mean(0), 0, 1),
        sparse_draws(slots.reshape(-1, capacity), values, chances.shape[-1]),
        sigma.reshape(len(sigma), -1).astype(np.float64),
        {"sweeps": sweeps, "capacity": capacity, "standard_error": error, "gap": gap},
        doubts,
    )
