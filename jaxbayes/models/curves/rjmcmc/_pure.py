"""The deep sampler with its data in its state, for a user's own `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._traced_prior import Extent, even_prior, extent_of, traced_prior
from jaxbayes.models.curves.rjmcmc import _sampler
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler, Problem


class State(NamedTuple):
    """One chain, with its sorted data and prior for x on [0, 1], and the range of the user's x."""

    chain: _sampler.State
    problem: Problem
    extent: Extent


class Info(NamedTuple):
    """What happened in one sweep.

    Attributes:
        proposed, accepted: The numbers of births, deaths and updates.
        overflows: 1 if every slot was in use at some point. Then raise the capacity.
        temperature: Of the likelihood. Only at 1 does the sweep sample the posterior.
    """

    proposed: Int[Array, " 3"]
    accepted: Int[Array, " 3"]
    overflows: Int[Array, ""]
    temperature: Float[Array, ""]


def plain_data(x: Float[Array, " n"], y: Float[Array, " n"]) -> Data:
    """Rows of equal weight and independent noise, without padding."""
    return Data(x, y, jnp.ones_like(y), jnp.full_like(y, jnp.inf))


def init(
    sampler: CurveSampler,
    capacity: int,
    expected_features: float | None,
    cooling_sweeps: int,
    x: Float[Array, " n"],
    y: Float[Array, " n"],
) -> State:
    """A flat curve, under the default prior."""
    extent, order = extent_of(x), jnp.argsort(x)
    data = plain_data(extent.shares(x[order]), y[order])
    prior = traced_prior(data.x).expecting(expected_features)
    problem = Problem(data, prior, jnp.ones(1), cooling_sweeps)
    # The sampler builds its start in NumPy. All of it but the residuals is the same for any data.
    blank = problem._replace(data=Data(*np.zeros((4, 0))), prior=even_prior(len(x)))
    flat = sampler.init(blank, capacity)
    flat = flat._replace(chain=flat.chain._replace(residuals=data.y))
    # With weakly typed leaves, the second step would compile anew.
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), State(flat, problem, extent))


def step(sampler: CurveSampler, key: Array, state: State) -> tuple[State, Info]:
    """One sweep."""
    power = _sampler.cooling(state.problem, state.chain.sweeps, _sampler.STARTING_TEMPERATURE)
    chain, moves = sampler.step(state.problem, key, state.chain)
    info = Info(moves.proposed, moves.accepted, moves.overflows, 1 / power)
    return state._replace(chain=chain), info
