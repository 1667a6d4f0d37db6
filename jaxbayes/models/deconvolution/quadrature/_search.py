"""The default's search over numbers of components."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxbayes.models.deconvolution.data._subjects import Subjects
from jaxbayes.models.deconvolution.quadrature._newton import Newton, Position, Problem
from jaxbayes.models.deconvolution.quadrature._starts import (
    first_starts,
    larger_starts,
    starting_position,
)
from jaxbayes.runtime._ascents import run_ascents
from jaxbayes.runtime._capacity import grow_until_enough
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import every_restart_failed
from jaxbayes.runtime._trees import stack, take

_FIRST_CAPACITY, _RESTARTS, _MAX_STEPS = 5, 8, 150
LEAST_KEPT_COUNT = 0.9


class Candidate(NamedTuple):
    """`score` is the ELBO, plus the log of the ways to place the components among the slots."""

    position: Position
    elbo: float
    score: float
    settled: bool

    @property
    def size(self) -> int:
        return int(self.position.factors.active.sum())

    @property
    def components(self) -> np.ndarray:
        """A row of weight, mean and sd for each."""
        _, counts, centre, _ = take(self.position.factors.active, self.position.factors)
        return np.column_stack([counts / counts.sum(), centre[:, 0], np.exp(centre[:, 1])])


class _Progress(NamedTuple):
    """The best fit of each size so far, and whether larger ones are worth another round."""

    found: dict[int, Candidate]
    promising: bool
    rounds: int

    @property
    def best(self) -> Candidate:
        return max(self.found.values(), key=lambda candidate: candidate.score)


def search(
    problem: Problem, subjects: Subjects, progress: bool | None, groups: np.ndarray | None = None
) -> Plan[list[Candidate]]:
    """The best fit of each size that was found, best first.

    Small fits come first. If they call for more, the best is split for as long as that pays.
    Any separate `groups`, as rows of weight, mean and sd, are among the starts.
    """
    slots, sample = len(problem.slots), subjects.at_most(5000, np.random.default_rng(0))

    def attempt(capacity: int, before: _Progress | None) -> Plan[_Progress]:
        if before is None:
            starts = first_starts(subjects.means, sample.means)
        else:
            larger = larger_starts(sample.means, slots) if before.rounds == 1 else []
            starts = larger + _splits(before.best.components)
        if groups is not None and (before is None or before.rounds == 1):
            whole = first_starts(subjects.means, sample.means)[:1]
            starts = [groups, *whole, *_splits(groups), *starts]
        found = dict(before.found) if before else {}
        for new in (yield from _ascend(problem, subjects, starts, capacity, progress)):
            if new.size not in found or new.score > found[new.size].score:
                found[new.size] = new
        if not found:
            raise every_restart_failed()
        best = max(found.values(), key=lambda candidate: candidate.score)
        if before is None:
            promising = best.size >= _FIRST_CAPACITY - 1 or _misfits(best.components, sample)
            promising |= groups is not None and len(groups) > best.size
        else:
            promising = best.score > before.best.score + max(0.5, 1e-5 * len(subjects))
        promising = promising and best.size < min(slots, len(subjects))
        return _Progress(found, promising, before.rounds + 1 if before else 1)

    capacities = itertools.chain([min(_FIRST_CAPACITY, slots)], itertools.repeat(slots))
    end = yield from grow_until_enough(capacities, attempt, lambda so_far: so_far.promising)
    return sorted(end.found.values(), key=lambda candidate: -candidate.score)


def _ascend(
    problem: Problem,
    subjects: Subjects,
    starts: list[np.ndarray],
    capacity: int,
    progress: bool | None,
) -> Plan[list[Candidate]]:
    """The fits from these starts in which no component has emptied."""
    starts = [start for start in starts if len(start) <= min(capacity, len(subjects))]
    rows = [
        starting_position(starts[i % len(starts)], capacity, subjects) for i in range(_RESTARTS)
    ]
    ends = yield from run_ascents(
        Newton(),
        problem,
        stack(rows),
        seed=0,
        max_steps=_MAX_STEPS,
        batches=1 if capacity <= _FIRST_CAPACITY else 2,
        round_steps=25,
        progress=progress,
    )
    candidates = []
    for end in (take(i, ends) for i in np.flatnonzero(np.isfinite(ends.objective))):
        counts = end.position.factors.counts[end.position.factors.active]
        score = float(end.objective + log_placements(len(problem.slots), len(counts)))
        if counts.min() >= LEAST_KEPT_COUNT:
            position, settled = end.position, bool(end.settled)
            if not np.isfinite(position.curvature).all():
                # It stopped because its derivatives overflowed, and not at an optimum.
                position = position._replace(curvature=np.eye(len(position.curvature)))
                settled = False
            candidates.append(Candidate(position, float(end.objective), score, settled))
    return candidates


def log_placements(slots: int, size: ArrayLike) -> np.ndarray:
    """The log of the number of ways to place this many components among the slots."""
    return np.log(special.perm(slots, size))


def _splits(components: np.ndarray) -> list[np.ndarray]:
    """One component becomes two: side by side, or one within the other. The broadest go first."""
    starts = []
    for rank, index in enumerate(np.argsort(-np.sqrt(components[:, 0]) * components[:, 2])):
        (weight, mean, sd), others = components[index], np.delete(components, index, 0)
        beside = [[weight / 2, mean + side * 0.8 * sd, 0.6 * sd] for side in (-1, 1)]
        within = [[weight / 2, mean, factor * sd] for factor in (0.4, 1.3)]
        starts += [np.vstack([others, pair]) for pair in [beside, within][: 1 + (rank < 2)]]
    return starts


def _misfits(components: np.ndarray, sample: Subjects) -> bool:
    """Many small clusters can look like one to every small fit, but not to a histogram."""
    weights, means, sds = components.T
    spreads = np.sqrt(sds**2 + sample.variances[:, None])
    shares = special.ndtr((sample.means[:, None] - means) / spreads) @ weights
    counts = np.histogram(shares, min(len(sample) // 5 + 2, 40), (0, 1))[0]
    chi_square = len(counts) * counts.var() / counts.mean()
    return bool(special.chdtrc(len(counts) - 1, chi_square) < 1e-3)
