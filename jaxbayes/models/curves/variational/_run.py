"""Anneals a batch of restarts on a series, for as long as its number of features calls for."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbayes.infer import Padded
from jaxbayes.models.curves._data import Scaling, Series, device_data
from jaxbayes.models.curves._model import Feature, Start
from jaxbayes.models.curves._settings import Settings, choose_prior, starting_capacity
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.variational._family import Approximation
from jaxbayes.models.curves.variational._optimiser import CurveOptimiser, Problem, Restart
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Chains, Job, Run
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import in_batches, last_states, restart_traces
from jaxbayes.runtime._settle import run_until_settled

# In units of the ELBO. The last levels only climb.
COOLING = np.append(np.geomspace(3.5, 1.0, 18), [0.5, 0, 0, 0])
GROWING_LEVELS = 3
SETTLED_GROWTH = 1.2
LEAST_MOVES = 32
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
    count = settings.restarts + -settings.restarts % size
    starts = in_batches(
        optimiser.init(problem, capacity, count), size, settings.seed, own_keys=True
    )

    def job(chains: Chains, features: float, temperatures: np.ndarray, label: str) -> Job:
        """A draw for each of these levels, which last longer for a curve of more features."""
        thin = rounds_each or _rounds_each(features, moves)
        # Padded to one length, so that growing and cooling share a program.
        padded = np.resize(temperatures, len(COOLING))
        scheduled = problem._replace(
            temperatures=padded, first_round=chains.steps, rounds_each=thin
        )
        options: Any = {"max_capacity": settings.max_features, "progress": progress, "label": label}
        return Job(optimiser, scheduled, chains, len(temperatures), thin, **options)

    hot = np.full(GROWING_LEVELS, COOLING[0])
    grown, _ = yield from run_until_settled(
        job(starts, 0, hot, "growing"),
        lambda _, run: job(run.chains, _mean_features(run), hot, "growing"),
        _stopped_growing,
    )
    cooling = job(grown.chains, _mean_features(grown), COOLING, "cooling")
    run = grown.then((yield from run_job(cooling)))

    restarts, sweeps = last_states(run, settings.restarts), run.chains.steps
    record = {
        "sweeps": sweeps,
        "thin": cooling.thin,
        "acceptance": {"annealing": int(run.totals.accepted) / (count * sweeps * moves)},
        "swap_acceptance": [],
        "capacity": restarts.q.features.capacity,
        "overflows": int((restarts.q.features.count == settings.max_features).sum()),
    }
    used = np.append(np.full(grown.size, COOLING[0]), COOLING)
    traces = {"temperature": np.tile(used, (settings.restarts, 1))}
    traces |= restart_traces(run, settings.restarts)._asdict()
    return Annealed(problem, restarts, traces, record)


def _mean_features(run: Run, levels_ago: int = 0) -> float:
    """Over the restarts. Before the first level they had none."""
    return run.draws.n_features[:, -1 - levels_ago].mean() if levels_ago < run.size else 0.0


def _stopped_growing(run: Run) -> bool:
    """Whether the last round of hot levels added few features."""
    return _mean_features(run) <= SETTLED_GROWTH * _mean_features(run, GROWING_LEVELS) + 2


def _rounds_each(features: float, moves: int) -> int:
    """More for more features, but not in proportion: large fits have to stay quick."""
    return math.ceil(max(round(math.sqrt(features / 3)), 2) * LEAST_MOVES / moves)
