"""Runs the chosen method on a series for as long as it needs, and collects the posterior."""

from functools import partial
from typing import Any

import numpy as np

from jaxbayes.infer._reversible_jump import MOVE_NAMES
from jaxbayes.models.curves._checks import convergence_of, find_doubts
from jaxbayes.models.curves._kernels import Kernels
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._sampler import CurveSampler, Draw, Problem
from jaxbayes.models.curves._series import Scaling, Series, choose_scaling, device_data
from jaxbayes.models.curves._settings import Settings, choose_prior, starting_capacity
from jaxbayes.models.curves._storage import Result
from jaxbayes.models.curves._variational.draws import draw_posterior
from jaxbayes.models.curves._variational.run import Annealed, anneal
from jaxbayes.runtime._chains import Chains, Job, Plan, Run
from jaxbayes.runtime._checkpoint import at_first
from jaxbayes.runtime._convergence import convergence_doubt

# Sweeps between draws in each round of a run whose length the user has left open.
THINNING_ROUNDS = (4, 8, 16)
# No further round starts that would take a chain past this many sweeps x rows.
WORK_LIMIT = 2e8


def infer(
    series: Series, kernels: Kernels, settings: Settings, progress: bool | None
) -> Plan[Result]:
    scaling = choose_scaling(series, settings.noise)
    if scaling.y_scale == 0:
        posterior, record = _flat_posterior(kernels, settings)
        return Result(series, scaling, posterior, settings, record, [], {})
    model, annealed = (series, scaling, kernels, settings), None
    if settings.method == "variational":
        annealed = yield from anneal(*model, settings.thin, progress)
        posterior, record = draw_posterior(annealed, kernels, settings), annealed.record
    else:
        if settings.start == "variational":
            annealed = yield from anneal(*model, None, progress)
        posterior, record = yield from _sample(*model, annealed, progress)
    restarts = annealed.traces if annealed else {}
    doubts = list(find_doubts(series, scaling, posterior, settings, record, restarts))
    return Result(series, scaling, posterior, settings, record, doubts, restarts)


def _sample(
    series: Series,
    scaling: Scaling,
    kernels: Kernels,
    settings: Settings,
    annealed: Annealed | None,
    progress: bool | None,
) -> Plan[tuple[Posterior, dict[str, Any]]]:
    """The draws, and a record of how the sampler fared. Chains start flat or from `annealed`."""
    sampler = CurveSampler(kernels, settings.noise, settings.cauchy)
    problem = Problem(
        data=device_data(series, scaling),
        prior=choose_prior(series, scaling, kernels, settings),
        inverse_temperatures=1 / np.array(settings.temperatures),
        cooling_sweeps=0 if annealed else settings.warmup // 2,
    )
    rows = len(problem.data.x)
    capacity = min(starting_capacity(rows), settings.max_features)
    starts: list[Any] = [None] * settings.chains
    if annealed:
        starts = [annealed.start(i) for i in np.resize(annealed.ranking(), settings.chains)]
    chains = Chains([sampler.init(problem, capacity, start) for start in starts], settings.seed)
    job = partial(Job, sampler, problem, max_capacity=settings.max_features, progress=progress)
    for draws, thin in (settings.warmup // 4, 4), (settings.warmup % 4, 1):
        chains = (yield job(chains, draws, thin, keep=False, label="warm-up")).chains
    # A round that has not converged becomes warm-up for the next.
    draws = at_first("draws", settings.draws)
    rounds = THINNING_ROUNDS if settings.thin is None else (settings.thin,)
    for thin in rounds:
        run = yield job(chains, draws, thin)
        chains, posterior = run.chains, _collect(kernels, settings.noise, run.draws)
        if thin == rounds[-1] or (chains.steps + 2 * thin * draws) * rows > WORK_LIMIT:
            break
        if convergence_doubt(convergence_of(series, scaling, posterior)) is None:
            break
    if extension := settings.draws - draws:
        run = run.then((yield job(chains, extension, thin)))
        posterior = _collect(kernels, settings.noise, run.draws)
    return posterior, _record(run, thin)


def _flat_posterior(kernels: Kernels, settings: Settings) -> tuple[Posterior, dict[str, Any]]:
    """The answer for constant y: no features and no noise, so nothing to sample."""
    zeros = np.zeros((settings.chains, settings.draws))
    traces = {"n_features": zeros.astype(int), "intercept": zeros, "sigma": zeros}
    features = Feature(*(np.zeros(0, dtype) for dtype in (float, float, int, float)))  # type: ignore[arg-type]
    record = {
        "sweeps": 0,
        "thin": 0,
        "acceptance": {},
        "swap_acceptance": [],
        "capacity": 0,
        "overflows": 0,
    }
    return Posterior(kernels, traces, features), record


def _collect(kernels: Kernels, noise: str, draws: Draw) -> Posterior:
    parameters = draws.parameters
    items, counts = parameters.features
    active = np.arange(parameters.features.capacity) < counts[..., None]
    traces: dict[str, Any] = {
        "n_features": counts,
        "intercept": parameters.intercept,
        "sigma": parameters.sigma,
        "log_likelihood": draws.log_likelihood,
        "expected_features": parameters.rate,
        "coefficient_sd": parameters.coefficient_sd,
        "kernel_probabilities": parameters.kernel_probabilities,
    }
    if noise == "ar1":
        traces["autocorrelation"] = np.exp(np.asarray(parameters.log_autocorrelation, np.float64))
    return Posterior(kernels, traces, Feature(*(column[active] for column in items[:4])))


def _record(run: Run, thin: int) -> dict[str, Any]:
    totals = run.totals
    acceptance = totals.accepted / np.maximum(totals.proposed, 1)
    return {
        "sweeps": run.chains.steps,
        "thin": thin,
        "acceptance": dict(zip(MOVE_NAMES, acceptance.tolist(), strict=True)),
        "swap_acceptance": (totals.swaps_made / np.maximum(totals.swaps_tried, 1)).tolist(),
        "capacity": run.draws.parameters.features.capacity,
        "overflows": int(totals.overflows),
    }
