"""The default's search over numbers of components."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._quadrature import Factors, Newton, Position, Problem
from jaxbayes.models.deconvolution._standardise import fences
from jaxbayes.models.deconvolution._subjects import Subjects
from jaxbayes.runtime._ascents import run_ascents, take
from jaxbayes.runtime._tasks import stack

_FIRST_CAPACITY, _RESTARTS, _MAX_STEPS = 5, 8, 150
_LEAST_KEPT_COUNT = 0.9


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


def search(problem: Problem, subjects: Subjects, progress: bool | None) -> list[Candidate]:
    """The best fit of each size that was found, best first."""
    slots = len(problem.slots)
    found: dict[int, Candidate] = {}
    sample = subjects.at_most(5000, np.random.default_rng(0))

    def climb(starts: list[np.ndarray], capacity: int) -> Candidate:
        starts = [start for start in starts if len(start) <= min(capacity, len(subjects))]
        rows = [
            starting_position(starts[i % len(starts)], capacity, subjects) for i in range(_RESTARTS)
        ]
        ends = run_ascents(
            Newton(),
            problem,
            stack(rows),
            seed=0,
            max_steps=_MAX_STEPS,
            batches=1 if capacity <= _FIRST_CAPACITY else 2,
            stretch=25,
            progress=progress,
        )
        for end in (take(i, ends) for i in np.flatnonzero(np.isfinite(ends.objective))):
            counts = end.position.factors.counts[end.position.factors.active]
            size = len(counts)
            score = float(end.objective + np.log(special.perm(slots, size)))
            if counts.min() >= _LEAST_KEPT_COUNT and (
                size not in found or score > found[size].score
            ):
                found[size] = Candidate(
                    end.position, float(end.objective), score, bool(end.settled)
                )
        return max(found.values(), key=lambda candidate: candidate.score)

    best = climb(_first_starts(subjects, sample), min(_FIRST_CAPACITY, slots))
    wider = [_even_split(sample, size) for size in sorted({6, 8, slots})]
    growing = best.size >= _FIRST_CAPACITY - 1 or _misfits(best.components, sample)
    while growing and best.size < min(slots, len(subjects)):
        before, best = best, climb([*wider, *_splits(best.components)], slots)
        wider, growing = [], best.score > before.score + max(0.5, 1e-5 * len(subjects))
    return sorted(found.values(), key=lambda candidate: -candidate.score)


def _first_starts(subjects: Subjects, sample: Subjects) -> list[np.ndarray]:
    lower, upper = fences(subjects.means)
    far = subjects.means[(subjects.means < lower) | (subjects.means > upper)]
    broad = [0.1, 0, 2]
    if len(far):
        broad = [
            len(far) / len(subjects),
            far.mean(),
            np.sqrt(far.var() + far.mean() ** 2 / 10 + 1),
        ]
    whole = np.array([[1, subjects.means.mean(), max(subjects.means.std(), 1) if len(far) else 1]])
    concentric = np.array([[0.5, 0, 0.4], [0.5, 0, 1.3]])
    with_broad = [np.vstack([_even_split(sample, size), broad]) for size in (1, 2, 4)]
    return [whole, concentric, *(_even_split(sample, size) for size in (2, 3, 4)), *with_broad]


def _even_split(sample: Subjects, size: int) -> np.ndarray:
    means = np.quantile(sample.means, (np.arange(size) + 0.5) / size)
    return np.column_stack(
        [np.full(size, 1 / size), means, np.full(size, min(size**-0.5, 2 / size))]
    )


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


def starting_position(components: np.ndarray, capacity: int, subjects: Subjects) -> Position:
    """Each factor starts as wide as it would be if the subjects' components were known."""
    active = np.arange(capacity) < len(components)
    weights, means, sds = np.vstack([components, np.ones((capacity - len(components), 3))]).T
    counts = np.maximum(len(subjects) * weights / weights[active].sum(), 1)
    counts = np.where(active, counts * len(subjects) / counts[active].sum(), 1)
    spreads = np.column_stack([sds, np.full(capacity, 0.5**0.5)]) / np.sqrt(counts + 2)[:, None]
    centre = np.column_stack([means, np.log(sds)])
    factors = Factors(active, counts, centre, spreads[..., None] * np.eye(2))
    return Position(factors, np.array(0.3), np.eye(6 * capacity))
