"""One chain of sweeps: its start, its warm-up and its ladder of temperatures."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes._compat import hmc_util, is_traced
from jaxbayes.infer._engine import choose
from jaxbayes.infer._tempering import State as Ladder
from jaxbayes.infer._tempering import parallel_tempering
from jaxbayes.ppl.moves import _covariance
from jaxbayes.ppl.moves._nuts import ACCEPTANCE, Metric
from jaxbayes.ppl.moves._sweep import AdaptationStatistics, Sweep, Tuning, adapt
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._start import candidates, find_starts
from jaxbayes.runtime.placement._devices import is_cpu, local_devices

MASKS = "_masks"
_ANNEALED_SHARE, _FIRST_POWER = 0.3, 0.01
_LAST_WINDOW_END, _WINDOW_GROWTH, _SHORTEST_WINDOW = 0.85, 1.5, 8


class Rung(NamedTuple):
    """What stays with a temperature when replicas swap."""

    tuning: Tuning
    adapter: Any
    covariance: _covariance.Estimate | None = None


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
    potential_energy: Float[Array, ""] | None = None

    @property
    def total_log_likelihood(self) -> Float[Array, ""]:
        """Every run records it. ArviZ would take a field `log_likelihood` for pointwise values."""
        return self.log_likelihood

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"RJMCMC has no field {name!r}. Its extra_fields are 'log_likelihood', "
            "'potential_energy' and 'diverging'."
        )


class Chain:
    """How one chain starts and steps, on one model with its arguments."""

    def __init__(
        self, sweep: Sweep, sweeps: int, powers: np.ndarray, warmup: int, rounds: int
    ) -> None:
        self._sweep, self._sweeps, self._powers, self._warmup = sweep, sweeps, powers, warmup
        self.target, self._rounds = sweep.target, rounds
        self._learns_covariance = 1 < len(sweep.continuous.discrete) <= _covariance.MOST_COORDINATES
        self._begin_nuts, self._adapt_nuts = hmc_util("warmup_adapter")(
            warmup, adapt_mass_matrix=not self._learns_covariance, target_accept_prob=ACCEPTANCE
        )

    def start(self, key: Array, given: Position) -> State:
        return _compiled(self._start)(key, given)

    def values(self, z: Position) -> dict[str, Array]:
        """Outside a jit, NumPyro would refuse the logits of -inf that mask a mixture's slots."""
        return self._values(z) if is_traced(z) else _compiled(self._values)(z)

    def step(self, state: State) -> State:
        key, ladder_key, idle_key = jax.random.split(state.rng_key, 3)
        # A weak likelihood at first lets the chain shed a poor start.
        progress = (state.i + 1) / jnp.maximum(_ANNEALED_SHARE * state.warmup, 1)
        annealing = _FIRST_POWER ** jnp.maximum(1 - progress, 0)
        engine = parallel_tempering(
            partial(self._step_rung, state, annealing),
            lambda replica: annealing * replica[1],
            self._powers,
            vectorise=not is_cpu(local_devices()),
        )
        ladder, info = engine.step(ladder_key, state.ladder)
        (z, fit), (rungs, diverging) = jax.tree.map(lambda a: a[0], ladder.replicas), info.replicas
        log_prior = self.target.density(z).log_prior
        z = self._filed(self.target.complete(idle_key, z))
        # A state that was pickled without the energy goes on without it.
        energy = None if state.potential_energy is None else -(log_prior + fit)
        return State(z, fit, diverging[0], ladder, rungs, state.i + 1, state.warmup, key, energy)

    def _values(self, z: Position) -> dict[str, Array]:
        return self.target.values({name: z[name] for name in self.target.sites} | z[MASKS])

    def _filed(self, z: Position) -> Position:
        """NumPyro's `print_summary` shows the sites at the top level, and fails on booleans."""
        masks = {name: z[name] for name in self.target.blocks}
        return {name: z[name] for name in self.target.sites} | {MASKS: masks}

    def _start(self, key: Array, given: Position) -> State:
        sweep, (key, start_key) = self._sweep, jax.random.split(key)
        positions, possible, *_ = find_starts(self.target, start_key, given, 1, self._rounds)
        z = jax.tree.map(lambda a: a[possible.argmax()], positions)
        point, (log_prior, fit) = sweep.continuous.pack(z)[:, 0], self.target.density(z)
        spread = candidates(self.target, start_key) if given or self._rounds > 1 else positions
        rung = Rung(
            sweep.first_tuning(spread),
            self._begin_nuts((point,), key, jnp.array(0.1, float)) if sweep.uses_nuts else None,
            _covariance.first_estimate(len(point)) if self._learns_covariance else None,
        )
        replicas, rungs = jax.tree.map(
            lambda a: jnp.stack([a] * len(self._powers)), ((z, fit), rung)
        )
        no, (i, warmup) = jnp.array(False), jnp.array([0, self._warmup])
        ladder = Ladder(replicas, no)
        return State(self._filed(z), fit, no, ladder, rungs, i, warmup, key, -(log_prior + fit))

    def _step_rung(
        self, state: State, annealing: Array, key: Array, replica: tuple, power: Array
    ) -> tuple[tuple, tuple]:
        rung = jax.tree.map(lambda a: a[jnp.abs(self._powers - power).argmin()], state.rungs)
        tuning, tuned = rung.tuning, state.i >= state.warmup
        if rung.adapter:
            root = jnp.sqrt(rung.adapter.inverse_mass_matrix)
            tuning = tuning._replace(metric=Metric(rung.adapter.step_size, root))
        if rung.covariance:
            root = rung.covariance.whitening.root
            tuning = tuning._replace(metric=tuning.metric._replace(root=root))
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
        adapter, covariance = rung.adapter, rung.covariance
        point = self._sweep.continuous.pack(z)[:, 0]
        if adapter:
            acceptance = statistics.transition.acceptance.mean()
            adapter = self._adapt_nuts(state.i, acceptance, (point,), adapter)
        if covariance:
            window_ends = (state.i + 1 == _window_ends(self._warmup)).any()
            covariance = _covariance.observe(covariance, point, window_ends)
            if adapter:
                # The step sizes that were tried in the old metric say nothing of the new one.
                fresh = self._begin_nuts((point,), state.rng_key, adapter.step_size).ss_state
                adapter = adapter._replace(ss_state=choose(window_ends, fresh, adapter.ss_state))
        return Rung(adapt(rung.tuning, statistics, rate), adapter, covariance)


def _window_ends(warmup: int) -> np.ndarray:
    """Many short windows come first, since each lets the chain go farther along a ridge."""
    ends = _LAST_WINDOW_END * warmup / _WINDOW_GROWTH ** np.arange(32)
    return ends[ends * (1 - 1 / _WINDOW_GROWTH) >= _SHORTEST_WINDOW].astype(int)


@lru_cache(maxsize=2)
def _compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    """Only the latest chain's programs are kept. NumPyro keeps kernels long after their runs."""
    return jax.jit(partial(method))
