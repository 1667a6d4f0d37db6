"""Runs an ascent from many starts until all have settled, on the shared loops."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxbayes.infer._ascent import State
from jaxbayes.infer._engine import Engine
from jaxbayes.infer._restarts import step_restarts
from jaxbayes.runtime._chains import Chains, progress_bar, run_chains
from jaxbayes.runtime._checkpoint import at_first
from jaxbayes.runtime._cluster import all_devices
from jaxbayes.runtime._devices import padded_rows


class Optimiser(Hashable, Protocol):
    """Equal optimisers share compiled code. All data arrives through `problem`."""

    def engine(self, problem: Any) -> Engine:
        """An `ascent` of one restart."""


class Batch(NamedTuple):
    """The restarts numbered from `first`."""

    first: ArrayLike
    states: State


@dataclass(frozen=True)
class Restarts:
    """A batch of restarts, as one chain of the chain loop."""

    optimiser: Optimiser
    batched: ClassVar[bool] = True

    def step(self, problem: PyTree, key: Array, batch: Batch) -> tuple[Batch, None]:
        engine, (first, states) = self.optimiser.engine(problem), batch

        def moved() -> State:
            return step_restarts(engine, lambda state: state.objective, first, key, states)[0]

        with jax.default_matmul_precision("highest"):
            return Batch(first, lax.cond(states.settled.all(), lambda: states, moved)), None

    def observe(self, problem: PyTree, batch: Batch) -> None:
        return None


def starting_states(starts: PyTree) -> State:
    """What `init` gives for each row of `starts`, made on the host so that nothing compiles."""
    count = len(jax.tree.leaves(starts)[0])
    lowest, none = np.full(count, -np.inf), np.zeros(count, int)
    return State(starts, lowest, lowest, none, none, none > 0)


def run_ascents(
    optimiser: Optimiser,
    problem: PyTree,
    starts: PyTree,
    *,
    seed: int,
    max_steps: int,
    batches: int = 1,
    stretch: int = 100,
    progress: bool | None = False,
) -> State:
    """The last states, as NumPy arrays with a row for each row of `starts`.

    Args:
        batches: Runs of rows that are vmapped apart, so that a CPU can give each a thread. With
            more devices than this, each device gets one.
        stretch: Steps between reports of progress.
    """
    count, devices = len(jax.tree.leaves(starts)[0]), at_first("devices", len(all_devices()))
    size = -(-count // max(batches, devices))
    states = padded_rows(starting_states(starts), count + -count % size)
    parts = [
        Batch(np.array(first), jax.tree.map(lambda a, i=first: a[i : i + size], states))
        for first in range(0, count, size)
    ]
    chains = Chains(parts, seed, same_keys=True)
    with progress_bar(progress, "optimising", "step") as bar:
        while chains.steps < max_steps and not all(b.states.settled.all() for b in chains.states):
            steps = min(stretch, max_steps - chains.steps)
            chains = run_chains(Restarts(optimiser), problem, chains, draws=1, thin=steps).chains
            bar.update(steps)
    return jax.tree.map(lambda *a: np.concatenate(a)[:count], *(b.states for b in chains.states))


def take(rows: Any, tree: PyTree) -> PyTree:
    """Some of the restarts, with their real numbers in float64."""
    return jax.tree.map(lambda a: a[rows].astype(float if a.dtype.kind == "f" else a.dtype), tree)
