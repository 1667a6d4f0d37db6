"""Runs the `collapsed` and `mcmc` methods: a start, then Gibbs sweeps for as long as they need."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxbayes.infer._smc import Population
from jaxbayes.models.selection._data import pad
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._settings import (
    Inferred,
    Missed,
    Settings,
    largest_model,
    sparse_draws,
)
from jaxbayes.models.selection.collapsed import _annealer, _gibbs
from jaxbayes.models.selection.collapsed._active import EMPTY
from jaxbayes.runtime._capacity import doubling, grow_until_enough
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Chains, Job, Run
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._settle import run_until_settled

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


def sample(
    design: Design, settings: Settings, progress: bool | None, missed: Missed | None = None
) -> Plan[Inferred]:
    """A run whose active sets fill up starts again with twice the slots.

    Chains also start from the model that an earlier run has `missed`, if there is one.
    """
    limit = min(largest_model(design), settings.max_variables)
    first, padded = min(annealing_capacity(design, limit), STARTING_CAPACITY), pad(design)
    if missed:
        first = max(first, 8 * -(-len(missed.columns) // 8))
    start = _anneal if settings.method == "collapsed" else _warm_up

    def most_columns(run: Run) -> int:
        return min(run.draws.slots.shape[-1], limit)

    def full(run: Run) -> bool:
        sizes, most = (run.draws.slots != EMPTY).sum(-1), most_columns(run)
        return most < design.candidates and np.mean(sizes == most) > FULL_SHARE

    def needs_more(run: Run) -> bool:
        return full(run) and most_columns(run) < limit

    def attempt(capacity: int, _: Run | None) -> Plan[Run]:
        problem = _gibbs.Problem(padded, min(capacity, limit))
        chains = yield from start(padded, settings, capacity, min(capacity, limit), progress)
        if missed:
            chains = yield from _move_to(missed, problem, chains, progress)
        return (yield from _sweep_until_settled(problem, chains, settings, needs_more, progress))

    run = yield from grow_until_enough(doubling(first), attempt, needs_more)
    inferred = _collect(run, design)
    if full(run):
        most = most_columns(run)
        cure = "Raise `max_variables`." if most < largest_model(design) else "More rows are needed."
        inferred.warnings.append(
            f"The models reached their limit of {most} columns, so some may be left out. {cure}"
        )
    return inferred


def annealing_capacity(design: Design, limit: int) -> int:
    """Models much past half the rows fit anything, and would swamp the start of the annealing."""
    roomy = limit if design.candidates < design.freedom else min(design.freedom // 2, limit)
    return 8 * -(-int(roomy) // 8)


def _anneal(
    design: Design, settings: Settings, capacity: int, most: int, progress: bool | None
) -> Plan[Chains]:
    """Walkers from annealed SMC, corrected to the true posterior by importance sampling."""
    rng, size = np.random.default_rng(settings.seed), settings.particles
    rate = _annealer.STARTING_RATE / design.scale

    def uniform_start() -> _annealer.State:
        parts: Any = _uniform_models(rng, design.candidates, most, (size, capacity)), np.zeros(size)
        population: Any = _annealer.Particle(*parts), np.full(size, -np.log(size)), 0.0
        rest: Any = np.full(len(design.columns), 1 / rate), np.array([rate, np.log(rate)]), 0
        return jax.tree.map(np.asarray, _annealer.State(Population(*population), *rest))

    job = Job(
        _annealer.Annealer(),
        _annealer.Problem(design, POWERS, most),  # type: ignore[arg-type]
        Chains([uniform_start() for _ in range(settings.chains)], settings.seed),
        draws=len(POWERS),
        keep=False,
        progress=progress,
        label="annealing",
    )
    chains = (yield from run_job(job)).chains
    best = np.array([np.nanmax(s.population.particles.log_target) for s in chains.states])
    sources = np.where(best < best.max() - LOST, best.argmax(), np.arange(len(best)))
    seeds = rng.integers(2**31, size=len(sources))
    points = [
        jax.device_get(_annealer.correct(jax.random.key(seed), design, chains.states[source]))
        for seed, source in zip(seeds, sources, strict=True)
    ]
    chains = chains._replace(states=_fresh(points, design))
    job = Job(
        _gibbs.GibbsSampler(), _gibbs.Problem(design, most), chains, SETTLING_SWEEPS, keep=False
    )
    return (yield from run_job(job)).chains


def uniform_sizes(candidates: int, most: int) -> np.ndarray:
    """The share of the models of at most `most` columns that have each size."""
    sizes = np.arange(most + 1)
    return special.softmax(-special.gammaln(sizes + 1) - special.gammaln(candidates - sizes + 1))


def _uniform_models(
    rng: np.random.Generator, candidates: int, most: int, shape: tuple[int, int]
) -> np.ndarray:
    """Slots of models drawn uniformly from those of at most `most` columns."""
    slots, shares = np.full(shape, EMPTY), uniform_sizes(candidates, most)
    for row in slots:
        size = rng.choice(len(shares), p=shares)
        row[:size] = rng.choice(candidates, size, replace=False)
    return rng.permuted(slots, axis=1)


def _warm_up(
    design: Design, settings: Settings, capacity: int, most: int, progress: bool | None
) -> Plan[Chains]:
    """Walkers from the empty model, through rising powers of the posterior."""
    shape = settings.particles, capacity
    empty: Any = np.full(shape, EMPTY), np.zeros(shape), np.ones(shape[0])
    chains = Chains(_fresh([_gibbs.Point(*empty)] * settings.chains, design), settings.seed)
    for power in [*WARM_UP_POWERS, 1.0, 1.0]:
        job = Job(
            _gibbs.GibbsSampler(),
            _gibbs.Problem(design, most, power),
            chains,
            draws=WARM_UP_SWEEPS,
            keep=False,
            progress=progress,
            label="warm-up",
        )
        chains = (yield from run_job(job)).chains
    return chains


def _move_to(
    missed: Missed, problem: _gibbs.Problem, chains: Chains, progress: bool | None
) -> Plan[Chains]:
    """Every chain goes to a far likelier model. Else one does, and the chains must then agree."""
    points = [state.points for state in chains.states]
    walkers, capacity = points[0].slots.shape
    empty = (0, capacity - len(missed.columns))
    slots = np.pad(missed.columns, empty, constant_values=EMPTY).astype(points[0].slots.dtype)
    there: Any = (
        np.tile(slots, (walkers, 1)),
        np.tile(np.pad(missed.effects, empty), (walkers, 1)),
        np.full(walkers, missed.sigma),
    )
    staying = points[:-1] if missed.log_odds < LOST else []
    points = staying + [_gibbs.Point(*there)] * (len(points) - len(staying))
    chains = chains._replace(states=_fresh(points, problem.design))
    job = Job(
        _gibbs.GibbsSampler(),
        problem,
        chains,
        draws=2 * WARM_UP_SWEEPS,
        keep=False,
        progress=progress,
        label="warm-up",
    )
    return (yield from run_job(job)).chains


def _fresh(points: list[_gibbs.Point], design: Design) -> list[_gibbs.State]:
    """States at these points, whose sums of probabilities start from 0."""
    zeros: Any = np.zeros((len(points[0].sigma), len(design.columns)))
    return [_gibbs.State(point, zeros) for point in points]


def _sweep_until_settled(
    problem: _gibbs.Problem,
    chains: Chains,
    settings: Settings,
    needs_more: Callable[[Run], bool],
    progress: bool | None,
) -> Plan[Run]:
    """Each round doubles the number of sweeps. A run that needs more slots stops early."""
    design = problem.design
    chains = chains._replace(states=_fresh([state.points for state in chains.states], design))
    capacity = chains.states[0].points.slots.shape[1]
    work = 3 * settings.chains * settings.particles * capacity * design.columns.size

    def next_round(job: Job, run: Run) -> Job | None:
        last = settings.sweeps or 2 * run.size > min(MOST_SWEEPS, WORK_LIMIT / work)
        return None if last or needs_more(run) else job._replace(draws=run.size)

    def settled(run: Run) -> bool:
        _, error, gap = _inclusion(run, design)
        return error <= GOOD_ERROR and gap <= GOOD_GAP

    sweeps = settings.sweeps or FIRST_SWEEPS
    first = Job(_gibbs.GibbsSampler(), problem, chains, sweeps, progress=progress)
    run, _ = yield from run_until_settled(first, next_round, settled)
    return run


def _inclusion(run: Run, design: Design) -> tuple[np.ndarray, float, float]:
    """Each column's probability, the largest standard error, and the largest gap between chains."""
    sums = np.array([state.chances for state in run.chains.states], np.float64)
    chances = sums[..., : design.candidates] / run.size
    by_walker = chances.reshape(-1, design.candidates)
    error = float(by_walker.std(0, ddof=1).max() / np.sqrt(len(by_walker)))
    gap = float(np.ptp(chances.mean(1), axis=0).max())
    return np.clip(by_walker.mean(0), 0, 1), error, gap


def _collect(run: Run, design: Design) -> Inferred:
    """A chain's draws go walker after walker."""
    slots, effects, sigma = (np.swapaxes(a, 1, 2) for a in run.draws)
    sweeps, capacity = run.size, slots.shape[-1]
    inclusion, error, gap = _inclusion(run, design)
    warnings = []
    if not (error <= BAD_ERROR and gap <= BAD_GAP):
        warnings.append(
            f"The run has not converged: inclusion probabilities have standard errors of up to "
            f"{error:.2f}, and differ between chains by up to {gap:.2f}. Raise `particles`, or "
            f"`sweeps`, of which this run had {sweeps}."
        )
    values = (effects * sigma[..., None]).reshape(-1, capacity)
    return Inferred(
        inclusion,
        sparse_draws(slots.reshape(-1, capacity), values, design.candidates),
        sigma.reshape(len(sigma), -1).astype(np.float64),
        {"sweeps": sweeps, "capacity": capacity, "standard_error": error, "gap": gap},
        warnings,
    )
