"""The one restart driver: an optimiser from many starts, in batches that run as chains."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxbayes._errors import InputError
from jaxbayes.infer._engine import Engine
from jaxbayes.infer._restarts import step_restarts
from jaxbayes.runtime._jobs import Chains, Run
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime._trees import padded_rows, row_count


class Batch(NamedTuple):
    """The states of restarts that are vmapped together. Their keys are numbered from `first`."""

    first: ArrayLike
    states: PyTree


class Optimiser(Sampler):
    """A sampler whose chain is a `Batch`. A subclass says only what one restart does."""

    batched: ClassVar[bool] = True

    @abstractmethod
    def engine(self, problem: Any) -> Engine:
        """Of one restart. The info of its step is counts that can be summed, or None."""

    def observe_restart(self, problem: Any, state: Any) -> PyTree:
        """What to keep of one restart's state."""
        return None

    def step(self, problem: Any, key: Array, batch: Batch) -> tuple[Batch, PyTree]:
        states, counts = step_restarts(self.engine(problem), batch.first, key, batch.states)
        return Batch(batch.first, states), jax.tree.map(lambda a: a.sum(0), counts)

    def observe(self, problem: Any, batch: Batch) -> PyTree:
        return jax.vmap(partial(self.observe_restart, problem))(batch.states)


def in_batches(states: PyTree, size: int, seed: int, *, own_keys: bool = False) -> Chains:
    """Chains of `size` restarts each, from a row of `states` for each restart.

    A CPU gives each batch a thread, and an accelerator vmaps them all. A restart's random numbers
    depend on its row alone, unless each batch has its `own_keys`.
    """
    count = row_count(states)
    padded = padded_rows(states, count + -count % size)
    batches = [
        Batch(np.array(0 if own_keys else i), jax.tree.map(lambda a, i=i: a[i : i + size], padded))
        for i in range(0, count, size)
    ]
    return Chains(batches, seed, same_keys=not own_keys)


def highest(objectives: ArrayLike) -> int:
    """Which restart has the highest objective, of those that are finite."""
    finite = np.isfinite(objectives)
    if not finite.any():
        raise every_restart_failed()
    return int(np.argmax(np.where(finite, objectives, -np.inf)))


def every_restart_failed() -> InputError:
    """The error for a search that has no fit to return."""
    return InputError(
        "No restart reached a finite objective, so there is no fit. Values that are many orders "
        "of magnitude apart can cause this. Look for outliers, or transform the data."
    )


def last_states(run: Run, count: int) -> PyTree:
    """Of the first `count` restarts, with a row for each."""
    states = (batch.states for batch in run.chains.states)
    return jax.tree.map(lambda *batches: np.concatenate(batches)[:count], *states)


def restart_traces(run: Run, count: int) -> PyTree:
    """What was observed of the first `count` restarts, with leading axes (restart, draw)."""
    return jax.tree.map(lambda a: np.concatenate(a.swapaxes(1, 2))[:count], run.draws)
