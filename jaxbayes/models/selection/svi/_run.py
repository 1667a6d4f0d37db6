"""Runs the structured variational methods from several starts, and draws from the best."""

from functools import partial
from typing import Any

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.models.selection._data import pad
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._settings import Inferred, Settings, sparse_draws
from jaxbayes.models.selection.svi import _structured
from jaxbayes.models.selection.svi._optimiser import Restart, StructuredOptimiser
from jaxbayes.models.selection.svi._structured import BARRED, Approximation
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Job, Run
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import highest, in_batches, last_states, restart_traces
from jaxbayes.runtime._settle import run_until_settled
from jaxbayes.runtime._trees import stack, take

MAX_CANDIDATES = 1000
FIRST_POWER = 0.001
# Restarts from the full model have these shares of var(y) as sigma ** 2. One more starts empty.
NOISE_SHARES = (1e-2, 3e-3, 1e-3, 1e-4)
ANNEALING_SWEEPS, ROUND_SWEEPS, MOST_SWEEPS, SETTLED_RISE = 20, 20, 400, 0.1
DRAWS = 2000


def optimise(design: Design, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Anneal, then sweep until the best restart's ELBO has stopped rising."""
    if design.candidates > MAX_CANDIDATES:
        raise InputError(
            f"method={settings.method!r} inverts a p x p matrix at every step, so it takes at most "
            f"{MAX_CANDIDATES} columns, and X has {design.candidates}. Use method='collapsed'."
        )
    rng, padded, shares = np.random.default_rng(settings.seed), pad(design), (*NOISE_SHARES, None)
    # Mean field draws nothing, so further chains would only repeat the first.
    batches = 1 if settings.method == "mean-field" else settings.chains
    starts = [_start(rng, padded, settings.particles, share) for share in shares * batches]
    chains = in_batches(stack(starts), len(shares), settings.seed, own_keys=True)
    optimiser = StructuredOptimiser(settings.method)
    job = partial(Job, optimiser, padded, progress=progress, label="fitting")
    chains = (yield from run_job(job(chains, ANNEALING_SWEEPS, keep=False))).chains

    def best_restart(run: Run) -> tuple[int, np.ndarray]:
        """Its number, and its ELBO after each sweep."""
        elbos = restart_traces(run, len(starts))
        best = highest(elbos[:, -1])
        return best, elbos[best]

    def settled(run: Run) -> bool:
        earlier, later = np.array_split(best_restart(run)[1][-ROUND_SWEEPS:], 2)
        return later.mean() - earlier.mean() < SETTLED_RISE + later.std()

    run, _ = yield from run_until_settled(
        job(chains, settings.sweeps or ROUND_SWEEPS),
        lambda last, run: None if settings.sweeps or run.size >= MOST_SWEEPS else last,
        settled,
    )
    best, elbos = best_restart(run)
    warnings = [f"The ELBO was still rising after {run.size} sweeps. Raise `sweeps`."]
    record = {"sweeps": run.size, "elbo": elbos.tolist()}
    draws = _draw(rng, design, take(best, last_states(run, len(starts))), settings.method)
    return Inferred(*draws, record, [] if settled(run) else warnings)


def _start(rng: np.random.Generator, design: Design, size: int, share: float | None) -> Restart:
    """The full model with flat particles, or if `share` is None the empty one, already cold."""
    real = np.arange(len(design.columns)) < design.candidates
    allowed, width = real & (share is not None), len(real)
    noise_rate = _structured.noise_shape(design) * (share or 1) * design.y @ design.y
    q: Any = np.outer(allowed, allowed) * 1.0, 0.0, np.zeros(width), np.eye(width), 0.0
    q += np.full(width, _structured.slab_rate(design) ** 2), noise_rate / design.freedom
    particles = (allowed & (rng.random((size, width)) < 0.5)) * 1.0
    matrix, power = np.diag(np.where(allowed, 0, BARRED)), FIRST_POWER if share else 1.0
    rest: Any = particles, np.full(size, -np.log(size)), matrix, power, 0.0
    return Restart(Approximation(*q), *rest)


def _draw(
    rng: np.random.Generator, design: Design, restart: Any, method: str
) -> tuple[np.ndarray, Any, np.ndarray]:
    """The inclusion probabilities, and draws of the coefficients and of sigma, from one q."""
    q, p = restart.q, design.candidates
    inclusion = np.clip(np.diag(q.joint)[:p], 0, 1)
    if method == "mean-field":
        included = rng.random((DRAWS, p)) < inclusion
    else:
        weights = np.exp(restart.log_weights)
        included = rng.choice(restart.particles[:, :p], DRAWS, p=weights / weights.sum()) > 0
    used, values = np.flatnonzero(included.any(0)), np.zeros((DRAWS, p))
    if len(used):
        covariance = q.covariance[np.ix_(used, used)]
        values[:, used] = rng.multivariate_normal(q.mean[used], covariance, DRAWS, "ignore")
    sigma = np.sqrt(q.noise_rate / rng.gamma(_structured.noise_shape(design), size=(1, DRAWS)))
    return inclusion, sparse_draws(np.where(included, np.arange(p), -1), values, p), sigma
