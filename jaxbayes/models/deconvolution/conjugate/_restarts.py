"""Restarts of the thesis's coordinate ascents."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxbayes.models.deconvolution._settings import Failure, Settings
from jaxbayes.models.deconvolution.conjugate._mixture import Members, random_members
from jaxbayes.models.deconvolution.data._subjects import Subjects
from jaxbayes.runtime._ascents import Ascent, run_ascents
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import highest
from jaxbayes.runtime._trees import stack, take

_MAX_STEPS = 5000


def starting_members(
    rng: np.random.Generator, subjects: Subjects, slots: int, starts: int
) -> list[Members]:
    """Each has half as many components as the one before, since spare ones are slow to empty."""
    sizes = [slots >> (i % slots.bit_length()) for i in range(starts)]
    return [random_members(rng, subjects, slots, min(size, len(subjects) // 2)) for size in sizes]


def best_of_restarts(
    optimiser: Ascent,
    problem: PyTree,
    starts: list[PyTree],
    settings: Settings,
    progress: bool | None,
) -> Plan[tuple[PyTree, dict[str, Any], list[Failure]]]:
    """The position with the highest ELBO, the run's record, and any failure."""
    ends = yield from run_ascents(
        optimiser,
        problem,
        stack(starts),
        seed=settings.seed,
        max_steps=_MAX_STEPS,
        progress=progress,
    )
    best = take(highest(ends.objective), ends)
    rising = Failure(
        f"The ELBO was still rising after {_MAX_STEPS} steps.", "Try method='quadrature'."
    )
    record = {"elbo": float(best.objective), "steps": int(best.steps)}
    return best.position, record, [] if best.settled else [rising]
