"""The search over numbers of experts and starts, and the weights that average its fits."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import dtypes
from scipy import special

from jaxbayes.models.density_regression._data import BLOCK_ROWS, Standardised
from jaxbayes.models.density_regression._predictive import Experts
from jaxbayes.models.density_regression._settings import Settings
from jaxbayes.models.density_regression.variational._ascent import FullPasses, Problem
from jaxbayes.models.density_regression.variational._factors import EXPERT, GATE, Factors, occupied
from jaxbayes.models.density_regression.variational._starts import Starts
from jaxbayes.runtime._ascents import run_ascents
from jaxbayes.runtime._buckets import padded_size
from jaxbayes.runtime._capacity import doubling, grow_until_enough
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import every_restart_failed
from jaxbayes.runtime._trees import stack, take

MAX_STEPS = 500
LEAST_BLOCKS, _FIRST_CAPACITY = 64, 4
_LEAST_WEIGHT = 0.02
# Each start is a number of experts, and a turn that says how its rows are clustered.
_FIRST_STARTS = {1: [0], 2: [0, 3, 5], 3: [0, 1, 4], 4: [0, 1, 2, 4, 5]}


class Candidate(NamedTuple):
    """Where one ascent ended, and the shape of the noise's prior."""

    factors: Factors
    elbo: float
    settled: bool
    prior_shape: float

    @property
    def occupied(self) -> np.ndarray:
        return occupied(self.factors, self.prior_shape)

    @property
    def size(self) -> int:
        return int(self.occupied.sum())

    @property
    def score(self) -> float:
        return float(score(self.elbo, self.factors.active.sum(), self.size))

    def experts(self, keep_empty: bool) -> Experts:
        """The fullest first."""
        factors = self.factors
        kept = np.flatnonzero(factors.active if keep_empty else self.occupied)
        order = kept[np.argsort(-factors.shape[kept], kind="stable")]
        return Experts(
            gates=factors.mean[GATE, order],
            means=factors.mean[EXPERT, order],
            covariances=factors.covariance[EXPERT, order],
            shapes=factors.shape[order],
            rates=factors.rate[order],
        )


class Found(NamedTuple):
    """The fits so far, the best first, and the most experts that were tried."""

    candidates: list[Candidate]
    capacity: int

    def is_full(self) -> bool:
        return self.candidates[0].size == self.capacity


def score(elbo: Any, slots: Any, size: Any, gammaln: Callable[[Any], Any] = special.gammaln) -> Any:
    """The ELBO sees one order of the experts in their slots, and the evidence has them all."""
    return elbo + gammaln(slots + 1) - gammaln(slots - size + 1)


def tolerance(rows: int) -> float:
    """An ascent has settled once a few steps gain less than this."""
    return 0.1 + 1e-4 * rows


def capacities(most: int) -> Iterable[int]:
    """Those that the search tries in turn."""
    return doubling(min(_FIRST_CAPACITY, most), most)


def turns_of(capacity: int, before: int | None) -> dict[int, list[int]]:
    """For each number of experts, the turns of its starts, when the capacity rises to this."""
    if before is None:
        return {size: each for size, each in _FIRST_STARTS.items() if size <= capacity}
    return {(before + capacity) // 2: [0, 1, 4]} | {capacity: [1, 2, 4]}


def problem_of(data: Standardised, rows: int) -> Problem:
    """Only filled blocks are read, so all small tables of one width share their programs."""
    filled = -(-rows // BLOCK_ROWS)
    capacity = max(padded_size(filled, 1), LEAST_BLOCKS)
    blocks = data.blocks(rows, capacity, dtypes.canonicalize_dtype(float))
    return Problem(blocks, filled, filled, data.prior, tolerance(rows))


def search(
    data: Standardised, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> Plan[Found]:
    """Fits to one batch of the rows. Their range of sizes doubles while the largest is the best."""
    rows = min(len(data.order), settings.batch_size)
    problem, starts = problem_of(data, rows), Starts.of_table(data, rows, rng)

    def ascend(turns: dict[int, list[int]], capacity: int) -> Plan[list[Candidate]]:
        positions = [
            starts.position(size, turn, capacity) for size in turns for turn in turns[size]
        ]
        # Dealt out in turn, so that both threads get small and large fits.
        ends = yield from run_ascents(
            FullPasses(settings.bound),
            problem,
            stack(positions[::2] + positions[1::2]),
            seed=settings.seed,
            max_steps=MAX_STEPS,
            batches=2 - len(positions) % 2,
            progress=progress,
        )
        shape = float(data.prior.shape)
        return [
            Candidate(take(i, ends.position.factors), float(elbo), bool(ends.settled[i]), shape)
            for i, elbo in enumerate(ends.objective)
        ]

    def attempt(capacity: int, before: Found | None) -> Plan[Found]:
        turns = turns_of(capacity, before.capacity if before else None)
        earlier = before.candidates if before else []
        return Found(ranked(earlier + (yield from ascend(turns, capacity))), capacity)

    if size := settings.experts:
        return Found(
            ranked((yield from ascend({size: list(range(6 if size > 1 else 1))}, size))), size
        )
    most = min(settings.max_experts, max(rows // 3, 1))
    return (yield from grow_until_enough(capacities(most), attempt, Found.is_full))


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """The best score first, without those whose ELBO is not finite."""
    usable = [candidate for candidate in candidates if np.isfinite(candidate.elbo)]
    if not usable:
        raise every_restart_failed()
    return sorted(usable, key=lambda candidate: -candidate.score)


def weighted(candidates: list[Candidate], rows: int) -> tuple[list[Candidate], np.ndarray]:
    """The ranked fits that matter, and their weights.

    No truth is exactly a small mixture, so rivals' scores differ by chance as the root of the
    number of rows. Weights that ignored this would stake everything on one fit.
    """
    scores = np.array([candidate.score for candidate in candidates])
    weights = special.softmax(scores / (0.4 * np.sqrt(rows)))
    weights = weights[weights >= min(_LEAST_WEIGHT, weights[0])]
    return candidates[: len(weights)], weights / weights.sum()
