"""One chain of sweeps: its start, its warm-up and its ladder of temperatures."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes._compat import hmc_util
from jaxbayes.infer._tempering import State as Ladder
from jaxbayes.infer._tempering import parallel_tempering
from jaxbayes.ppl.moves._nuts import ACCEPTANCE, Metric
from jaxbayes.ppl.moves._sweep import AdaptationStatistics, Sweep, Tuning, adapt
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._start import candidates, first_possible, near_zero

MASKS = "_masks"
_ANNEALED_SHARE, _FIRST_POWER = 0.3, 0.01


class Rung(NamedTuple):
    """What stays with a temperature when replicas swap."""

    tuning: Tuning
    adapter: Any


class State(NamedTuple):
    """`z` is the cold replica. `ladder` and `rungs` have a leading axis over temperatures."""

    z: Position
    log_likelihood: Float[Array, ""]
    diverging: Bool[Array, ""]
    ladder: Ladder
    rungs: Rung
    i: Int[Array, ""]
    warmup: Int[Array, ""]
    rng_key: Array


class Chain:
    """How one chain starts and steps, on one model with its arguments."""

    def __init__(self, sweep: Sweep, sweeps: int, powers: np.ndarray, warmup: int) -> None:
        self._sweep, self._sweeps, self._powers, self._warmup = sweep, sweeps, powers, warmup
        self.target, self.start = sweep.target, jax.jit(self._start)
        # Outside a jit, NumPyro would refuse the logits of -inf that mask a mixture's idle slots.
        self.values, self.checked = jax.jit(self._values), False
        self._begin_nuts, self._adapt_nuts = hmc_util("warmup_adapter")(
            warmup, target_accept_prob=ACCEPTANCE
        )

    def step(self, state: State) -> State:
        key, ladder_key, idle_key = jax.random.split(state.rng_key, 3)
        # A weak likelihood at first lets the chain shed a poor start.
        progress = (state.i + 1) / jnp.maximum(_ANNEALED_SHARE * state.warmup, 1)
        annealing = _FIRST_POWER ** jnp.maximum(1 - progress, 0)
        engine = parallel_tempering(
            partial(self._step_rung, state, annealing),
            lambda replica: annealing * replica[1],
            self._powers,
            vectorise=jax.default_backend() != "cpu",
        )
        ladder, info = engine.step(ladder_key, state.ladder)
        (z, fit), (rungs, diverging) = jax.tree.map(lambda a: a[0], ladder.replicas), info.replicas
        z = self._filed(self.target.complete(idle_key, z))
        return State(z, fit, diverging[0], ladder, rungs, state.i + 1, state.warmup, key)

    def _values(self, z: Position) -> dict[str, Array]:
        return self.target.values({name: z[name] for name in self.target.sites} | z[MASKS])

    def _filed(self, z: Position) -> Position:
        """NumPyro's `print_summary` shows the sites at the top level, and fails on booleans."""
        masks = {name: z[name] for name in self.target.blocks}
        return {name: z[name] for name in self.target.sites} | {MASKS: masks}

    def _start(self, key: Array, given: Position) -> State:
        sweep, (key, start_key) = self._sweep, jax.random.split(key)
        positions = candidates(self.target, partial(near_zero, given=given), start_key)
        z, adapter = first_possible(self.target, positions), None
        if sweep.smooth.sites:
            adapter = self._begin_nuts((sweep.smooth.pack(z)[:, 0],), key, jnp.array(0.1, float))
        spread = candidates(self.target, near_zero, start_key) if given else positions
        rung, fit = Rung(sweep.first_tuning(spread), adapter), self.target.density(z).log_likelihood
        replicas, rungs = jax.tree.map(
            lambda a: jnp.stack([a] * len(self._powers)), ((z, fit), rung)
        )
        no, counts = jnp.array(False), jnp.array([0, self._warmup])
        return State(
            self._filed(z), fit, no, Ladder(replicas, no), rungs, counts[0], counts[1], key
        )

    def _step_rung(
        self, state: State, annealing: Array, key: Array, replica: tuple, power: Array
    ) -> tuple[tuple, tuple]:
        rung = jax.tree.map(lambda a: a[jnp.abs(self._powers - power).argmin()], state.rungs)
        tuning, tuned = rung.tuning, state.i >= state.warmup
        if rung.adapter:
            root = jnp.sqrt(rung.adapter.inverse_mass_matrix)
            tuning = tuning._replace(metric=Metric(rung.adapter.step_size, root))
        z, statistics = lax.scan(
            lambda z, key: self._sweep(tuning, key, z, annealing * power, tuned),
            replica[0],
            jax.random.split(key, self._sweeps),
        )
        if self._warmup:
            rung = lax.cond(
                tuned, lambda same: same, partial(self._adapt, state, z, statistics), rung
            )
        fit = self.target.density(z).log_likelihood
        return (z, fit), (rung, statistics.transition.diverging.any())

    def _adapt(
        self, state: State, z: Position, statistics: AdaptationStatistics, rung: Rung
    ) -> Rung:
        rate = 0.1 + 2 * (1 - state.i / state.warmup)
        tuning, adapter = adapt(rung.tuning, statistics, rate), None
        if rung.adapter:
            acceptance, point = statistics.transition.acceptance, self._sweep.smooth.pack(z)[:, 0]
            adapter = self._adapt_nuts(state.i, acceptance.mean(), (point,), rung.adapter)
        return Rung(tuning, adapter)
