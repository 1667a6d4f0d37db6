"""Runs an ascent from many starts until every one has settled."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxbayes.infer._ascent import State
from jaxbayes.infer._engine import Engine
from jaxbayes.runtime._jobs import Job, Run
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._progress import progress_bar
from jaxbayes.runtime._restarts import Batch, Optimiser, in_batches, last_states
from jaxbayes.runtime._settle import run_until_settled
from jaxbayes.runtime._trees import row_count
from jaxbayes.runtime.checkpoint._folder import at_first
from jaxbayes.runtime.placement._cluster import all_devices
from jaxbayes.runtime.placement._devices import is_cpu, local_devices


class Ascent(Optimiser):
    """An optimiser whose engine is an `ascent`.

    An accelerator steps a batch's restarts together, until the last has settled. A CPU pays for
    each, so it takes them in turn and skips those that have.

    Attributes:
        in_turn: False keeps them together on a CPU too, if they share most of a step's work or
            never settle. There only a whole batch is skipped.
    """

    in_turn: ClassVar[bool] = True

    def step(self, problem: PyTree, key: Array, batch: Batch) -> tuple[Batch, None]:
        together = super().step
        if not is_cpu(local_devices()):
            return together(problem, key, batch)

        def step_all() -> State:
            if self.in_turn:
                return _step_in_turn(self.engine(problem), key, batch)
            return together(problem, key, batch)[0].states

        states = lax.cond(self.settled(batch), lambda: batch.states, step_all)
        return Batch(batch.first, states), None

    def settled(self, batch: Batch) -> Array:
        return batch.states.settled.all()


def _step_in_turn(engine: Engine, key: Array, batch: Batch) -> State:
    """With the keys that `step_restarts` gives."""

    def step_one(numbered: tuple[Array, State]) -> State:
        number, state = numbered
        own_key = jax.random.fold_in(key, number)
        return lax.cond(state.settled, lambda: state, lambda: engine.step(own_key, state)[0])

    return lax.map(step_one, (batch.first + jnp.arange(row_count(batch.states)), batch.states))


def starting_states(starts: PyTree) -> State:
    """What `init` gives for each row of `starts`, made on the host so that nothing compiles."""
    count = row_count(starts)
    lowest, none = np.full(count, -np.inf), np.zeros(count, int)
    return State(starts, lowest, lowest, none, none, none > 0)


def run_ascents(
    ascent: Ascent,
    problem: PyTree,
    starts: PyTree,
    *,
    seed: int,
    max_steps: int,
    batches: int = 1,
    round_steps: int = 100,
    progress: bool | None = False,
) -> Plan[State]:
    """The last states, as NumPy arrays with a row for each row of `starts`.

    Args:
        batches: Into how many to divide the restarts. With more devices, each device gets one.
        round_steps: Steps between the host's checks.
    """
    count, devices = row_count(starts), at_first("devices", len(all_devices()))
    chains = in_batches(starting_states(starts), -(-count // max(batches, devices)), seed)

    def next_round(job: Job, run: Run) -> Job | None:
        left = max_steps - run.chains.steps
        return job._replace(thin=min(round_steps, left)) if left else None

    def settled(run: Run) -> bool:
        return all(map(ascent.settled, run.chains.states))

    with progress_bar(progress, "optimising, at most", "step", max_steps) as bar:
        first = Job(ascent, problem, chains, draws=1, thin=min(round_steps, max_steps))
        run, _ = yield from run_until_settled(first, next_round, settled, bar=bar)
    return last_states(run, count)
