"""Runs an ascent from many starts until all have settled, on the shared loops."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree
from tqdm import tqdm

from jaxbayes.infer._ascent import State
from jaxbayes.infer._engine import Engine
from jaxbayes.infer._restarts import batched_restarts
from jaxbayes.runtime._chains import Chains, run_chains


class Optimiser(Hashable, Protocol):
    """Equal optimisers share compiled code. All data arrives through `problem`."""

    def engine(self, problem: Any) -> Engine:
        """An `ascent` of one restart."""


@dataclass(frozen=True)
class Restarts:
    """A batch of restarts, as one chain of the chain loop."""

    optimiser: Optimiser
    batched: ClassVar[bool] = True

    def step(self, problem: PyTree, key: Array, states: State) -> tuple[State, None]:
        engine = batched_restarts(self.optimiser.engine(problem), lambda state: state.objective)
        with jax.default_matmul_precision("highest"):
            stepped = lax.cond(
                states.settled.all(), lambda: states, lambda: engine.step(key, states)[0]
            )
        return stepped, None

    def observe(self, problem: PyTree, states: State) -> None:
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
        batches: Equal runs of rows that are vmapped apart, so that a CPU can give each a thread.
        stretch: Steps between reports of progress.
    """
    states = starting_states(starts)
    parts = [jax.tree.map(lambda a, i=i: np.split(a, batches)[i], states) for i in range(batches)]
    chains, hidden = Chains(parts, seed), None if progress is None else not progress
    with tqdm(desc="optimising", unit="step", disable=hidden, leave=False) as bar:
        while chains.steps < max_steps and not all(part.settled.all() for part in chains.states):
            steps = min(stretch, max_steps - chains.steps)
            chains = run_chains(Restarts(optimiser), problem, chains, draws=1, thin=steps).chains
            bar.update(steps)
    return jax.tree.map(lambda *a: np.concatenate(a), *chains.states)


def take(rows: Any, tree: PyTree) -> PyTree:
    """Some of the restarts, with their real numbers in float64."""
    return jax.tree.map(lambda a: a[rows].astype(float if a.dtype.kind == "f" else a.dtype), tree)


def stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
