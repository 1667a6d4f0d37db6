"""Starting positions, and a search for those at which the density is not 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxbayes.infer._engine import choose
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position

TRIES = 64
_RADIUS, _MOST_WIDENING = 2, 4


class Search(NamedTuple):
    """Each row holds its first draw that was `possible`, or its last. `hits` counts all such."""

    positions: PyTree
    possible: Bool[Array, " rows"]
    hits: Int[Array, " rows"]
    rounds: Int[Array, ""]


def from_prior(target: Target, key: Array) -> Position:
    """A position with every site drawn from its prior."""
    return target.redraw(key, target.blank, dict.fromkeys(target.blank, True))


def near_zero(
    target: Target, key: Array, given: Position, number: ArrayLike | None = None
) -> Position:
    """Outer continuous sites start in (-2, 2), unconstrained, as NumPyro's own do.

    A search gives the `number` of its round. The odd ones draw from the prior, and the later even
    ones from wider ranges.
    """
    outer = target.outer.only(lambda site: not (site.discrete and site.has_sample))
    uniform, widening = jax.random.uniform(key, (2, len(outer.discrete), 1), minval=-1)
    later = number is not None and jnp.asarray(number) > 0
    radius = _RADIUS * jnp.exp(_MOST_WIDENING * jnp.abs(widening) * later)
    fixed = outer.unpack(radius * uniform) | given
    drawn: dict[str, ArrayLike] = {name: True for name in target.blank if name not in fixed}
    if number is not None:
        free = (site.name for site in outer.sites if site.has_sample and site.name not in given)
        drawn |= dict.fromkeys(free, jnp.asarray(number) % 2 == 1)
    return target.redraw(jax.random.fold_in(key, 1), target.blank | fixed, drawn)


def candidates(target: Target, key: Array) -> Position:
    """Many starting positions, along a leading axis."""
    return jax.vmap(lambda key: near_zero(target, key, {}))(jax.random.split(key, TRIES))


def find_starts(target: Target, key: Array, given: Position, wanted: int, rounds: int) -> Search:
    """With one round it compiles no sampler of an outer site's prior, which can take seconds."""

    def draw(key: Array, number: Array) -> tuple[Position, Array]:
        position = near_zero(target, key, given, number if rounds > 1 else None)
        return position, jnp.isfinite(target.density(position).tempered(1))

    return search(draw, key, TRIES, wanted, rounds)


def search(
    draw: Callable[[Array, Array], tuple[PyTree, Array]],
    key: Array,
    rows: int,
    wanted: int,
    rounds: int,
) -> Search:
    """Draw all the rows in each round, until `wanted` of them are possible or the rounds run out.

    Args:
        draw: `(key, round) -> ` a position, and whether it is possible.
    """

    @jax.jit
    def draw_all(number: Array) -> tuple[Position, Array]:
        keys = jax.random.split(jax.random.fold_in(key, number), rows)
        return jax.vmap(draw, (0, None))(keys, number)

    def again(old: Search) -> Search:
        new, possible = draw_all(old.rounds)
        positions = jax.vmap(choose)(old.possible, old.positions, new)
        return Search(positions, old.possible | possible, old.hits + possible, old.rounds + 1)

    zero = jnp.zeros((), int)
    blank, none = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw_all, zero))
    return lax.while_loop(
        lambda old: (old.possible.sum() < wanted) & (old.rounds < rounds),
        again,
        Search(blank, none, jnp.zeros(rows, int), zero),
    )
