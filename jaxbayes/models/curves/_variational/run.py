"""Anneals a batch of restarts on a series, for as long as its number of features calls for."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbayes.infer import Padded
from jaxbayes.models.curves._kernels import Kernels
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._sampler import Start
from jaxbayes.models.curves._series import Scaling, Series, device_data
from jaxbayes.models.curves._settings import Settings, choose_prior, starting_capacity
from jaxbayes.models.curves._variational.family import Approximation
from jaxbayes.models.curves._variational.optimiser import CurveOptimiser, Problem, Restart
from jaxbayes.runtime._chains import Chains, Job, Plan

# In units of the ELBO. The last levels only climb.
COOLING = np.append(np.geomspace(3.5, 1.0, 18), [0.5, 0, 0, 0])
GROWING_LEVELS = 3
SETTLED_GROWTH = 1.2
LEAST_MOVES = 32
# The runner gives each batch a thread on a CPU, and vmaps them all on an accelerator.
RESTARTS_PER_BATCH = 4


class Annealed(NamedTuple):
    """`traces` has shape (restart, level). `record` is what JSON can hold of the run."""

    problem: Problem
    restarts: Restart
    traces: dict[str, np.ndarray]
    record: dict[str, Any]

    def approximation(self, restart: int) -> Approximation:
        return jax.tree.map(lambda leaf: leaf[restart], self.restarts.q)

    def start(self, restart: int) -> Start:
        """A restart's most likely curve, for a chain to start from."""
        q = self.approximation(restart)
        each, count = q.features
        kernel = each.kernel_probabilities.argmax(-1)
        items = Feature(each.centre, each.log_width, kernel, each.mean, None, each.precision)
        sigma = self.traces["sigma"][restart, -1]
        return Start(Padded(items, count), q.intercept_mean, sigma, q.log_autocorrelation)

    def ranking(self) -> np.ndarray:
        """The restarts from the highest ELBO down."""
        return np.argsort(-self.restarts.elbo, kind="stable")


def anneal(
    series: Series,
    scaling: Scaling,
    kernels: Kernels,
    settings: Settings,
    rounds_each: int | None,
    progress: bool | None,
) -> Plan[Annealed]:
    """Stay hot until the number of features stops growing, then cool."""
    prior = choose_prior(series, scaling, kernels, settings)
    problem = Problem(device_data(series, scaling), prior, COOLING)
    capacity = min(starting_capacity(len(problem.data.x)) // 2, settings.max_features)
    # Updating every feature costs as much as a move for each few of them, so long series wait.
    moves = max(LEAST_MOVES, starting_capacity(len(problem.data.x)) // 16)
    optimiser = CurveOptimiser(kernels, settings.noise, settings.cauchy, moves)
    size = min(settings.restarts, RESTARTS_PER_BATCH)
    starts = [optimiser.init(problem, capacity, size)] * math.ceil(settings.restarts / size)
    batch = Chains(starts, settings.seed)
    used: list[float] = []
    runs, features, cooling = [], 0.0, False
    while True:
        thin = rounds_each or _rounds_each(features, moves)
        temperatures = COOLING if cooling else np.full_like(COOLING, COOLING[0])
        levels = len(COOLING) if cooling else GROWING_LEVELS
        run = yield Job(
            optimiser,
            problem._replace(temperatures=temperatures, first_round=batch.steps, rounds_each=thin),
            batch,
            draws=levels,
            thin=thin,
            max_capacity=settings.max_features,
            progress=progress,
            label="cooling" if cooling else "growing",
        )
        batch = run.chains
        runs.append(run)
        used.extend(temperatures[:levels])
        if cooling:
            break
        before, features = features, run.draws.n_features[:, -1].mean()
        cooling = features <= SETTLED_GROWTH * before + 2

    def as_one(batches: Any) -> np.ndarray:
        return np.concatenate(batches)[: settings.restarts]

    restarts = jax.tree.map(lambda *batches: as_one(batches), *batch.states)
    joined = jax.tree.map(lambda *a: as_one(np.hstack(a).swapaxes(1, 2)), *(r.draws for r in runs))
    tried = len(starts) * size * batch.steps * moves
    record = {
        "sweeps": batch.steps,
        "thin": thin,
        "acceptance": {"annealing": sum(int(run.totals.accepted) for run in runs) / tried},
        "swap_acceptance": [],
        "capacity": restarts.q.features.capacity,
        "overflows": int((restarts.q.features.count == settings.max_features).sum()),
    }
    traces = {"temperature": np.tile(used, (settings.restarts, 1)), **joined._asdict()}
    return Annealed(problem, restarts, traces, record)


def _rounds_each(features: float, moves: int) -> int:
    """More for more features, but not in proportion: large fits have to stay quick."""
    return math.ceil(max(round(math.sqrt(features / 3)), 2) * LEAST_MOVES / moves)
