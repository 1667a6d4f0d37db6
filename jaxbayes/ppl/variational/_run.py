"""The restarts of a variational method: on the shared runner, or as one pure function."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from jaxbayes.infer._engine import Engine
from jaxbayes.infer._restarts import step_restarts
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._start import TRIES
from jaxbayes.ppl.variational._jumps import has_jump
from jaxbayes.ppl.variational._method import Method, Outcome, Problem
from jaxbayes.runtime._advance import step_key
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Chains, Job
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._restarts import Optimiser, in_batches, restart_traces

_BATCH, _JUMP_TRIES = 4, 4


class Restart(NamedTuple):
    """Its `number` fixes its start, and the key of its finish."""

    number: Int[ArrayLike, ""]
    state: Any


@dataclass(frozen=True)
class Searcher(Optimiser):
    """Takes the method's steps."""

    name: ClassVar[str] = "model/variational"
    runs_user_code: ClassVar[bool] = True

    method: Method

    def engine(self, problem: Problem) -> Engine:
        def step(key: Array, restart: Restart) -> tuple[Restart, None]:
            return restart._replace(state=self.method.step(problem, key, restart.state)), None

        return Engine(Restart, step)

    def settings(self) -> dict[str, Any]:
        return {"method": self.method.name}


@dataclass(frozen=True)
class Finisher(Searcher):
    """Its step changes nothing, and its one draw is the restart's `Outcome`."""

    name: ClassVar[str] = "model/variational-finish"

    @property
    def chunk_draws(self) -> int:
        return 1

    def engine(self, problem: Any) -> Engine:
        return Engine(Restart, lambda key, restart: (restart, None))

    def observe_restart(self, problem: Problem, restart: Restart) -> Outcome:
        # The search's keys are those of chain 0.
        return self.method.finish(problem, step_key(problem.seed, 1, restart.number), restart.state)


@dataclass(frozen=True)
class Starter(Finisher):
    """Its state is the possible starts, and its one draw is the restart's first state.

    With that comes whether the likelihood was seen to jump near a few of the starts.
    """

    name: ClassVar[str] = "model/variational-start"

    def observe_restart(self, problem: Problem, restart: Restart) -> Any:
        number, starts = jnp.asarray(restart.number), restart.state
        tried = (_JUMP_TRIES * number + jnp.arange(_JUMP_TRIES)) % TRIES
        look = partial(has_jump, self.method.kernel.target(problem.inputs))
        jumps = lax.map(look, jax.tree.map(lambda a: a[tried], starts)).any()
        return Restart(number, self.method.start(problem, starts, number)), jumps


def run_restarts(
    method: Method, problem: Problem, starts: Position, restarts: int, progress: bool | None
) -> Plan[tuple[Outcome, Any]]:
    """With a row for each restart. Also whether any saw the likelihood jump."""
    batches = -(-restarts // _BATCH)
    batched = partial(in_batches, size=-(-restarts // batches), seed=int(np.asarray(problem.seed)))

    def once(stage: Finisher, chains: Chains) -> Plan[Any]:
        run = yield from run_job(Job(stage, problem, chains, 1))
        return jax.tree.map(lambda a: a[:, 0], restart_traces(run, restarts))

    copies = jax.tree.map(lambda a: np.stack([a] * restarts), starts)
    first, jumps = yield from once(Starter(method), batched(Restart(np.arange(restarts), copies)))
    search = Job(Searcher(method), problem, batched(first), int(np.asarray(problem.steps)))
    run = yield from run_job(search._replace(keep=False, progress=progress, label="searching"))
    return (yield from once(Finisher(method), run.chains)), jumps.any()


def loop_restarts(
    method: Method, problem: Problem, starts: Position, restarts: int
) -> tuple[Outcome, Any]:
    """The same with the same random numbers, as a pure function."""

    def start(number: Array) -> Any:
        return Starter(method).observe_restart(problem, Restart(number, starts))

    def step(number: Array, old: Restart) -> Restart:
        engine = Searcher(method).engine(problem)
        return step_restarts(engine, 0, step_key(problem.seed, 0, number), old)[0]

    first, jumps = jax.vmap(start)(jnp.arange(restarts))
    last = lax.fori_loop(0, problem.steps, step, first)
    return jax.vmap(partial(Finisher(method).observe_restart, problem))(last), jumps.any()
