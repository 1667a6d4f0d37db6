"""Restarts of the thesis's coordinate ascents."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxbayes.models.deconvolution._conjugate import Members, random_members
from jaxbayes.models.deconvolution._settings import Settings
from jaxbayes.models.deconvolution._subjects import Subjects
from jaxbayes.runtime._ascents import Optimiser, run_ascents, take
from jaxbayes.runtime._tasks import stack

_MAX_STEPS = 5000


def starting_members(
    rng: np.random.Generator, subjects: Subjects, slots: int, starts: int
) -> list[Members]:
    """Each has half as many components as the one before, since spare ones are slow to empty."""
    sizes = [slots >> (i % slots.bit_length()) for i in range(starts)]
    return [random_members(rng, subjects, slots, min(size, len(subjects) // 2)) for size in sizes]


def best_of_restarts(
    optimiser: Optimiser,
    problem: PyTree,
    starts: list[PyTree],
    settings: Settings,
    progress: bool | None,
) -> tuple[PyTree, dict[str, Any], list[str]]:
    """The position with the highest ELBO, the run's record, and its doubts."""
    ends = run_ascents(
        optimiser,
        problem,
        stack(starts),
        seed=settings.seed,
        max_steps=_MAX_STEPS,
        progress=progress,
    )
    best = take(np.nanargmax(ends.objective), ends)
    doubts = [f"The ELBO was still rising after {_MAX_STEPS} steps. Try method='quadrature'."]
    record = {"elbo": float(best.objective), "steps": int(best.steps)}
    return best.position, record, [] if best.settled else doubts
