"""Carries fits from one batch of the rows to all of them, by minibatch steps."""

from functools import partial

import numpy as np

from jaxbayes.models.density_regression._data import BLOCK_ROWS, Standardised
from jaxbayes.models.density_regression._settings import Settings
from jaxbayes.models.density_regression.variational._ascent import Minibatches
from jaxbayes.models.density_regression.variational._factors import Factors
from jaxbayes.models.density_regression.variational._search import Candidate, problem_of, ranked
from jaxbayes.runtime._ascents import run_ascents
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._trees import stack, take

_FITS, _EPOCHS, _LEAST_STEPS = 4, 4, 40


def refine(
    data: Standardised, candidates: list[Candidate], settings: Settings, progress: bool | None
) -> Plan[list[Candidate]]:
    """The best few candidates, as fits to all the rows."""
    rows, chosen = len(data.order), candidates[:_FITS]
    whole, capacity = problem_of(data, rows), max(len(c.factors.active) for c in chosen)
    batch = -(-settings.batch_size // BLOCK_ROWS)
    steps = max(_EPOCHS * whole.filled // batch, _LEAST_STEPS)
    scaled = [_scaled_up(c, rows / settings.batch_size, capacity) for c in chosen]
    starts = stack((scaled * _FITS)[:_FITS])
    run = partial(run_ascents, Minibatches(settings.bound), seed=settings.seed, batches=2)
    stepped = yield from run(
        whole._replace(batch=batch), starts, max_steps=steps, progress=progress
    )
    ends = stepped.position
    # A batch of every block gives the exact ELBO. Steps that did harm are undone.
    before = (yield from run(whole, starts, max_steps=1)).objective
    after = (yield from run(whole, ends, max_steps=1)).objective
    return ranked(
        [
            candidate._replace(factors=take(i, ends), elbo=float(after[i]))
            if after[i] >= before[i]
            else candidate._replace(factors=take(i, starts), elbo=float(before[i]), settled=False)
            for i, candidate in enumerate(chosen)
        ]
    )


def _scaled_up(candidate: Candidate, ratio: float, capacity: int) -> Factors:
    """Its factors as they would be with `ratio` times the rows, in `capacity` slots."""
    factors, prior_shape = candidate.factors, candidate.prior_shape
    slots = np.arange(capacity) % len(factors.active)
    shape = prior_shape + ratio * (factors.shape - prior_shape)
    return Factors(
        active=np.pad(factors.active, (0, capacity - len(factors.active))),
        mean=factors.mean[:, slots],
        precision=factors.precision[:, slots] * ratio,
        covariance=factors.covariance[:, slots] / ratio,
        log_determinant=factors.log_determinant[:, slots] + factors.mean.shape[-1] * np.log(ratio),
        shape=shape[slots],
        rate=(shape * factors.rate / factors.shape)[slots],
        ridges=factors.ridges,
    )
