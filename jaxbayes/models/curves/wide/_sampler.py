"""The curve model on the refill move, in the form that the runner takes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.infer import _refill
from jaxbayes.infer._gamma import draw_gamma_without_loop, normal_from_uniform
from jaxbayes.infer._padded import uniforms_by_slot
from jaxbayes.infer._reversible_jump import Info
from jaxbayes.models.curves import _noise
from jaxbayes.models.curves._model import Feature, Parameters, Start
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.dictionary._resolve import describe
from jaxbayes.models.curves.rjmcmc._boxes import BOX, STEP
from jaxbayes.models.curves.rjmcmc._sampler import (
    Draw,
    Problem,
    begin_sweep,
    cooling,
    starting_parameters,
)
from jaxbayes.models.curves.wide import _candidates, _pairs
from jaxbayes.models.curves.wide._collapsed import Collapsed, shapes
from jaxbayes.runtime._sampler import Sampler

MOVES_PER_STEP = 50
CANDIDATES = 64
PAIR_MOVES = 3
# Informed births find features at once, so steps that are hot enough to hide them all are wasted.
STARTING_TEMPERATURE = 2.5


class State(NamedTuple):
    """A superchain: the `parameters` have a row for each of its subchains."""

    parameters: Parameters
    steps: Any


@dataclass(frozen=True)
class WideSampler(Sampler):
    """One step updates the noise and the hyperparameters, then makes `MOVES_PER_STEP` moves.

    The runner's chain is a superchain. Its subchains share their candidates, and nothing else.
    """

    name: ClassVar[str] = "curve/wide"
    batched: ClassVar[bool] = True
    kernels: Kernels
    noise: str = "gaussian"
    cauchy: bool = False

    def init(
        self, problem: Problem, capacity: int, subchains: int, start: Start | None = None
    ) -> State:
        """Every subchain at a flat curve, or at `start`."""
        one = starting_parameters(problem.prior, len(self.kernels), self.cauchy, capacity, start)
        return State(jax.tree.map(lambda a: np.stack([a] * subchains), one), np.asarray(0))

    def step(self, problem: Problem, key: Array, state: State) -> tuple[State, Info]:
        keys = jax.random.split(key, 1 + len(state.parameters.sigma))
        candidates = _candidates.draw_candidates(
            keys[0],
            self.kernels,
            problem.data,
            problem.prior,
            self.cauchy,
            (MOVES_PER_STEP, CANDIDATES),
        )
        power = (
            cooling(problem, state.steps, STARTING_TEMPERATURE) * problem.inverse_temperatures[0]
        )
        step = partial(self.step_subchain, problem, candidates, power)
        parameters, info = jax.vmap(step)(keys[1:], state.parameters)
        return State(parameters, state.steps + 1), jax.tree.map(lambda a: a.sum(0), info)

    def observe(self, problem: Problem, state: State) -> Draw:
        def log_likelihood(parameters: Parameters) -> Array:
            residuals = self._residuals(problem.data, parameters)
            sigma, log_rho = parameters.sigma, parameters.log_autocorrelation
            return _noise.log_likelihood(self.noise, problem.data, residuals, sigma, log_rho)

        return Draw(state.parameters, jax.vmap(log_likelihood)(state.parameters))

    def overflowed(self, totals: Info) -> bool:
        return bool(totals.overflows)

    def settings(self) -> dict[str, Any]:
        return super().settings() | describe(self.kernels)

    def step_subchain(
        self,
        problem: Problem,
        candidates: Feature,
        inverse_temperature: Array,
        key: Array,
        parameters: Parameters,
    ) -> tuple[Parameters, Info]:
        """`candidates` has a row for each move."""
        data, prior = problem.data, problem.prior
        fixed_key, neighbours_key, moves_key, pairs_key, normals_key = jax.random.split(key, 5)
        residuals = self._residuals(data, parameters)
        parameters, _, whiten = begin_sweep(
            fixed_key,
            self.kernels,
            self.noise,
            problem,
            parameters,
            residuals,
            inverse_temperature,
            draw_gamma_without_loop,
        )
        model = Collapsed(self.kernels, data, prior, parameters, whiten)
        slots = _refill.Slots(parameters.features.items, parameters.features.active)
        for_neighbours = _candidates.draw_randomness(
            neighbours_key, self.kernels, prior, MOVES_PER_STEP
        )
        random = _refill.draw_randomness(
            moves_key, candidates, for_neighbours, _candidates.NEIGHBOURS + 1, len(slots.active)
        )
        start = _refill.State(slots, model.build(slots, parameters.intercept))
        state, info = _refill.refill(model, random, start)
        if {BOX, STEP} <= set(self.kernels):
            uniforms = jax.random.uniform(pairs_key, (PAIR_MOVES, _pairs.UNIFORMS))
            state, _ = lax.scan(
                lambda *a: (_pairs.split_or_merge(model, *a), None), state, uniforms
            )
        slots, context = state
        normals = normal_from_uniform(uniforms_by_slot(normals_key, len(context.vectors)))
        slots, intercept = model.draw_coefficients(slots, context, normals)
        return parameters._replace(features=slots.packed(), intercept=intercept), info

    def _residuals(self, data: _noise.Data, parameters: Parameters) -> Float[Array, " n"]:
        features = parameters.features
        coefficients = jnp.where(features.active, features.items.coefficient, 0)
        curve = coefficients @ shapes(self.kernels, features.items, data.x)
        return data.y - parameters.intercept - curve
