"""Moves between sets of boxes and steps that put jumps in the same places.

Births, deaths and small steps can only link such sets through far worse ones. Each move here gives
its changes, and the log of the reverse proposal's density over its own. In that ratio a width or a
kernel counts against the uniform draw of a birth, and centres are left to the caller.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbayes.infer import Move, Padded
from jaxbayes.infer._engine import choose
from jaxbayes.infer._weighted import pick_weighted
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves.dictionary._kernels import BUILT_IN, Kernels, edge_table
from jaxbayes.models.curves.rjmcmc._block import Change

BOX, STEP = BUILT_IN["haar"], BUILT_IN["step"]


def split_or_merge(
    kernels: Kernels,
    prior: Prior,
    uniforms: Float[Array, " 3"],
    newborn: Feature,
    move: Move,
    features: Padded,
) -> tuple[list[Change], Float[Array, ""]]:
    """A birth makes two steps of a box, and a death makes a box of two steps."""
    (box, step), splits = (jnp.array(kernels.index(each)) for each in (BOX, STEP)), move.adds
    others = features.active & (jnp.arange(features.capacity) != move.slot)
    boxes, steps = (others & (features.items.kernel == kernel) for kernel in (box, step))
    candidates = jnp.where(splits, boxes, steps)
    pick, side, step_width = uniforms
    slot = pick_weighted(pick, candidates.astype(float))
    partner, dying = features.get(slot), features.get(move.slot)

    reach = jnp.where(side < 0.5, -1, 1) * jnp.exp(partner.log_width)
    log_widths = prior.max_log_width - prior.min_log_width
    one_step = partner._replace(
        centre=partner.centre - reach,
        log_width=prior.min_log_width + step_width * log_widths,
        kernel=step,
    )
    other_step = newborn._replace(centre=partner.centre + reach, kernel=step)
    merged = _box_between(partner._replace(kernel=box), partner.centre, dying.centre)
    changes = [
        Change(jnp.array(True), jnp.array(True), slot, choose(splits, one_step, merged)),
        Change(*move, choose(splits, other_step, dying)),
    ]
    # Of the split. One factor of 2 is the choice of side, and 2 x width is the Jacobian.
    width = jnp.exp(jnp.where(splits, partner.log_width, merged.log_width))
    choices = (boxes.sum() + ~splits) / (steps.sum() + splits)
    log_ratio = jnp.log(4 * width * choices * log_widths / len(kernels))
    possible = candidates.any() & (splits | (dying.kernel == step))
    return changes, jnp.where(possible, jnp.where(splits, log_ratio, -log_ratio), -jnp.inf)


def move_edge(
    kernels: Kernels,
    prior: Prior,
    uniforms: Float[Array, " 3"],
    slot: Int[Array, ""],
    features: Padded,
) -> tuple[Feature, Float[Array, ""]]:
    """A box keeps one edge, and takes its other from one edge of another feature to another."""
    each, old = features.items, features.get(slot)
    others = features.active & (jnp.arange(features.capacity) != slot)
    edges = each.centre + jnp.asarray(edge_table(kernels))[:, each.kernel] * jnp.exp(each.log_width)
    edges = jnp.where(others, edges, jnp.nan).ravel()

    pick, side, jitter = uniforms
    reach = jnp.where(side < 0.5, -1, 1) * jnp.exp(old.log_width)
    end = edges[pick_weighted(pick, jnp.isfinite(edges).astype(float))]
    end += (2 * jitter - 1) * prior.spacing
    new = _box_between(old, old.centre - reach, end)
    before, after = (
        (jnp.abs(edges - at) <= prior.spacing).sum() for at in (old.centre + reach, end)
    )
    log_ratio = jnp.log(before / after) + old.log_width - new.log_width
    return choose(after > 0, new, old), jnp.where(after > 0, log_ratio, -jnp.inf)


def _box_between(box: Feature, one: Array, other: Array) -> Feature:
    """The box moved so that its edges are at these two places."""
    return box._replace(centre=(one + other) / 2, log_width=jnp.log(jnp.abs(one - other) / 2))
