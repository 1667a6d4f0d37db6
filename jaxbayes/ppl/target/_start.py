"""Starting positions, and the checks that a model must pass at them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbayes._compat import evaluate_now
from jaxbayes._errors import InputError, in_brief
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position

Start = Callable[[Target, Array], Position]
_TRIES = 64


def from_prior(target: Target, key: Array) -> Position:
    """A position with every site drawn from its prior."""
    try:
        return target.redraw(key, target.blank, dict.fromkeys(target.blank, True))
    except NotImplementedError as error:
        raise InputError("A prior cannot be sampled. Replace any improper one.") from error


def near_zero(target: Target, key: Array, given: Position | None = None) -> Position:
    """Outer continuous sites start in (-2, 2), unconstrained, as NumPyro's own do."""
    outer = target.outer.only(lambda site: not site.discrete)
    uniform = jax.random.uniform(key, (len(outer.discrete), 1), minval=-2, maxval=2)
    fixed = outer.unpack(uniform) | (given or {})
    drawn = {name: True for name in target.blank if name not in fixed}
    return target.redraw(jax.random.fold_in(key, 1), target.blank | fixed, drawn)


def candidates(target: Target, start: Start, key: Array) -> Position:
    """Many starting positions, along a leading axis."""
    return jax.vmap(partial(start, target))(jax.random.split(key, _TRIES))


def first_possible(target: Target, positions: Position) -> Position:
    """The first of them whose density is finite."""
    possible = jnp.isfinite(jax.vmap(target.density)(positions).tempered(1))
    return jax.tree.map(lambda a: a[possible.argmax()], positions)


def check_model(target: Target, start: Start) -> None:
    """Under a transformation of the data there are no values to check, and it does nothing."""

    def probe() -> tuple[dict, dict]:
        positions = candidates(target, start, jax.random.key(0))
        terms = jax.vmap(target.counted_terms)(positions)
        keys = jax.random.split(jax.random.key(1), _TRIES)
        finite = {name: jnp.isfinite(a).reshape(_TRIES, -1).all(1) for name, a in terms.items()}
        changes = jax.vmap(lambda *a: _changes(target, *a))(keys, positions)
        return finite, jax.tree.map(jnp.any, changes)

    if (found := evaluate_now(probe)) is None:
        return
    finite, changes = found
    for block, changed in changes.items():
        if sites := [name for name in changed if changed[name]]:
            raise InputError(
                f"The density of {in_brief(sites)} depends on idle slots of {block!r}. Mask them "
                "wherever the block's sites are used, as in jnp.where(active, terms, 0).sum(-1)."
            )
    if not np.all(list(finite.values()), 0).any():
        sites = [name for name in finite if not finite[name].any()]
        sites = sites or [name for name in finite if not finite[name].all()]
        raise InputError(
            f"The density of {in_brief(sites)} was 0 or NaN at all {_TRIES} starting points. Look "
            "for NaN in the data, values outside a support, or a count that needs more capacity."
        )


def _changes(target: Target, key: Array, position: Position) -> dict[str, dict[str, Array]]:
    """For each block, whether new values in its idle slots change each site's density."""
    changes = {}
    for name, block in target.blocks.items():
        idle = ~position[name] | jax.random.bernoulli(key, 0.2, (block.capacity,))
        before = position | {name: ~idle}
        after = target.redraw(key, before, {site.name: idle for site in block.sites})
        changes[name] = jax.tree.map(
            lambda a, b: ~jnp.isclose(a, b, 1e-4, 1e-4, equal_nan=True).all(),
            target.counted_terms(before),
            target.counted_terms(after),
        )
    return changes
