"""A stretch of one chain, as a pure function."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

CHUNK_DRAWS = 25


class Sampler(Hashable, Protocol):
    """Equal samplers share compiled code. All data arrives through `problem`.

    One whose step is itself vmapped says so with a true attribute `batched`. A problem's field
    `blocks`, with a `weight` for each row, may be split among devices: see `infer/_shards.py`.
    """

    def step(self, problem: Any, key: Array, state: Any) -> tuple[Any, PyTree]:
        """The next state, and counts that can be summed over steps."""

    def observe(self, problem: Any, state: Any) -> PyTree:
        """What to keep of a state."""


def is_batched(sampler: Sampler) -> bool:
    return getattr(sampler, "batched", False)


class Stretch(NamedTuple):
    """Which steps to run. These are traced, so no choice of them recompiles."""

    seed: ArrayLike
    first_step: ArrayLike
    draws: ArrayLike
    thin: ArrayLike


class Chunk(NamedTuple):
    """One chain's last state, `CHUNK_DRAWS` rows for its draws, and its summed counts."""

    state: PyTree
    draws: PyTree
    totals: PyTree


def advance(
    sampler: Sampler, problem: PyTree, stretch: Stretch, chain: ArrayLike, state: PyTree
) -> Chunk:
    # A key depends on the seed, the chain and the step alone, so chunking cannot change a draw.
    chain_key = jax.random.fold_in(jax.random.key(stretch.seed), chain)
    step = jax.jit(partial(sampler.step, problem))

    def take_step(start: ArrayLike, index: Array, chunk: Chunk) -> Chunk:
        state, counts = step(jax.random.fold_in(chain_key, start + index), chunk.state)
        return Chunk(state, chunk.draws, jax.tree.map(jnp.add, chunk.totals, counts))

    def take_draw(row: Array, chunk: Chunk) -> Chunk:
        # Counted from 0, so that lanes at different steps share one loop under `vmap`.
        steps = partial(take_step, stretch.first_step + row * stretch.thin)
        state, _, totals = lax.fori_loop(0, stretch.thin, steps, chunk._replace(draws=None))
        write = partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        draws = jax.tree.map(write, chunk.draws, sampler.observe(problem, state))
        return Chunk(state, draws, totals)

    draw = jax.eval_shape(sampler.observe, problem, state)
    draws = jax.tree.map(lambda leaf: jnp.zeros((CHUNK_DRAWS, *leaf.shape), leaf.dtype), draw)
    totals = jax.tree.map(jnp.zeros_like, step.eval_shape(chain_key, state)[1])
    return lax.fori_loop(0, stretch.draws, take_draw, Chunk(state, draws, totals))
