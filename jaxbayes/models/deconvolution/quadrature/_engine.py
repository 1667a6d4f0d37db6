"""The default's search as a pure engine: all its restarts take their Newton steps together.

The fit widens its search on the host when small mixtures fall short. Here every size is tried from
the first step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import _ascent
from jaxbayes.models.deconvolution._binning import BLOCK_ROWS, in_blocks
from jaxbayes.models.deconvolution._model import GaussianError, Prior
from jaxbayes.models.deconvolution.quadrature._newton import Factors, Newton, Problem
from jaxbayes.models.deconvolution.quadrature._search import LEAST_KEPT_COUNT, log_placements
from jaxbayes.models.deconvolution.quadrature._starts import (
    first_starts,
    larger_starts,
    starting_position,
)

# A key moves each component of a start by this share of its sd.
_JITTER = 0.1


class State(NamedTuple):
    """The data with their prior, and the ascents, which have a first axis of restarts."""

    problem: Problem
    ascents: _ascent.State


class Info(NamedTuple):
    """Of the best fit so far.

    Attributes:
        elbo: Its ELBO, or minus infinity if no restart has a fit.
        components: How many it has.
        settled: There is a fit and every restart has stopped, so more steps change nothing.
        overflow: It fills all of several slots, so the data may need more.
    """

    elbo: Float[Any, ""]
    components: Int[Any, ""]
    settled: Bool[Any, ""]
    overflow: Bool[Any, ""]


def init(key: Array, prior: Prior, slots: int, rows: GaussianError) -> State:
    """A restart for each of the fit's own starts that the slots and the rows allow."""
    y = rows.y
    starts = first_starts(y, y) + (larger_starts(y, slots) if slots > 5 else [])
    starts = [start for start in starts if len(start) <= min(slots, len(y))]
    shifts = _JITTER * jax.random.normal(key, (len(starts), slots))
    positions = [
        starting_position(start.at[:, 1].add(shift[: len(start)] * start[:, 2]), slots, y)
        for start, shift in zip(starts, shifts, strict=True)
    ]
    blocks = [a[None] for a in rows]
    if len(y) > BLOCK_ROWS:
        real, *columns = in_blocks(np.ones(len(y)), *rows)
        blocks = [real * columns[0], *columns[1:]]
    problem = Problem(GaussianError(*blocks), prior, np.zeros(slots))
    problem = jax.tree.map(lambda a: jnp.asarray(a, float), problem)
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *positions)
    return State(problem, jax.vmap(Newton().engine(problem).init)(stacked))


def step(key: Array, state: State) -> tuple[State, Info]:
    """One damped Newton step of every restart. It uses no randomness."""
    ascents, _ = jax.vmap(Newton().engine(state.problem).step, (None, 0))(key, state.ascents)
    factors, elbo = best_fit(state := State(state.problem, ascents))
    size, slots = factors.active.sum(), len(state.problem.slots)
    settled = ascents.settled.all() & jnp.isfinite(elbo)
    return state, Info(elbo, size, settled, (size == slots) & (slots > 1))


def best_fit(state: State) -> tuple[Factors, Float[Array, ""]]:
    """The restart that the fit's search would rank first, and its ELBO."""
    factors, elbos = state.ascents.position.factors, state.ascents.objective
    filled = (factors.counts >= LEAST_KEPT_COUNT).all(1, where=factors.active)
    elbos = jnp.where(filled & jnp.isfinite(elbos), elbos, -jnp.inf)
    slots = len(state.problem.slots)
    placements = jnp.asarray(log_placements(slots, np.arange(slots + 1)), float)
    best = jnp.argmax(elbos + placements[factors.active.sum(1)])
    return jax.tree.map(lambda a: a[best], factors), elbos[best]
