"""Births, deaths and updates of features, as one branch-free proposal.

A move takes out at most one feature and puts in at most one. The new coefficient is drawn
together with the intercept and those of the nearest features, which lets neighbours make room
for a newcomer or close over a gap. That is four kernel evaluations, whatever J is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Move, Padded, Proposal
from jaxbayes.infer._engine import choose
from jaxbayes.infer._reversible_jump import State
from jaxbayes.models.curves import _guided
from jaxbayes.models.curves._coefficients import Column, redraw, reduce_each
from jaxbayes.models.curves._kernels import Kernels
from jaxbayes.models.curves._model import FREE, Feature, Parameters, basis, relative_precision
from jaxbayes.models.curves._noise import Data, Whitener
from jaxbayes.models.curves._prior import (
    Prior,
    centre_quantile,
    log_centre_density,
    log_width_density,
)

NEIGHBOURS = 2
KERNEL_CHANGE_PROBABILITY = 0.4
HOLD_ANCHOR_PROBABILITY = 0.7
LONGEST_STRIDE = 1.5


class Context(NamedTuple):
    """What a move changes besides the features."""

    intercept: Float[Array, ""]
    residuals: Float[Array, " n"]


class Randomness(NamedTuple):
    """The random input of one move. Widths are the unit of `shift` and `search_offset`."""

    centre: Float[Array, ""]
    log_width: Float[Array, ""]
    kernel: Int[Array, ""]
    change_kernel: Bool[Array, ""]
    anchors: Float[Array, " 2"]
    hold_anchor: Bool[Array, ""]
    shift: Float[Array, ""]
    stretch: Float[Array, ""]
    search_offset: Float[Array, ""]
    normals: Float[Array, " neighbours+2"]
    placement: Float[Array, " 2"]
    precision: Float[Array, ""]


def draw_randomness(kernels: Kernels, prior: Prior, key: Array, moves: int) -> Randomness:
    tiny = jnp.finfo(float).epsneg
    uniform = jax.random.uniform(key, (NEIGHBOURS + 14, moves), minval=tiny)
    u, z = uniform[:9], math.sqrt(2) * jax.lax.erf_inv(2 * uniform[9:] - 1)
    # Only some priors use these, and the compiler drops them for the others.
    extra = jax.random.uniform(jax.random.fold_in(key, 2**31 - 1), (3, moves), minval=tiny)
    # Strides span the scales at which a feature can be pinned down: finer with more data.
    stride = LONGEST_STRIDE * jnp.exp(u[0] * jnp.minimum(prior.min_log_width + 2.5, -3.0))
    return Randomness(
        centre=centre_quantile(prior, u[1]),
        log_width=prior.min_log_width + u[2] * (prior.max_log_width - prior.min_log_width),
        kernel=jnp.minimum((u[3] * len(kernels)).astype(int), len(kernels) - 1),
        change_kernel=u[4] < KERNEL_CHANGE_PROBABILITY,
        anchors=u[5:7].T,
        hold_anchor=u[7] < HOLD_ANCHOR_PROBABILITY,
        shift=stride * z[0],
        stretch=stride * z[1],
        search_offset=u[8] * z[2] / 2,
        normals=z[3:].T,
        placement=extra[:2].T,
        precision=2 * jax.lax.erf_inv(extra[2]) ** 2,
    )


def propose(
    kernels: Kernels,
    data: Data,
    whiten: Whitener,
    prior: Prior,
    fixed: Parameters,
    random: Randomness,
    move: Move,
    state: State,
) -> Proposal:
    """`whiten` makes the noise standard normal, and `fixed` holds the hyperparameters."""
    x, (features, (intercept, residuals)) = data.x, state
    is_update = move.adds & move.removes
    old: Feature = features.get(move.slot)
    newborn = old._replace(centre=random.centre, log_width=random.log_width, kernel=random.kernel)
    if old.precision is not None:
        newborn = newborn._replace(precision=random.precision)
    if prior.sites:
        newborn = _guided.place(data, prior.sites, residuals, random.placement, newborn)
    new = choose(move.removes, choose(move.adds, _perturb(kernels, random, old), old), newborn)
    old = choose(move.removes, old, new)

    def column(feature: Feature, present: Array, coefficient: Array) -> Column:
        values = basis(kernels, feature, x, present)
        precision = relative_precision(feature) * fixed.coefficient_sd**-2
        return Column(values, jnp.where(present, coefficient, 0), precision)

    # Searching from midway gives the reverse move the same neighbours.
    width = jnp.exp((old.log_width + new.log_width) / 2)
    near = (old.centre + new.centre) / 2 + random.search_offset * width
    slots = _flanking(features, near, move.slot)
    neighbours = [features.get(slot) for slot in slots]
    kept = [Column(jnp.ones_like(x), intercept, 1 / prior.intercept_sd**2)] + [
        column(neighbour, slot < features.capacity, neighbour.coefficient)
        for neighbour, slot in zip(neighbours, slots, strict=True)
    ]
    removed = column(old, move.removes, old.coefficient)
    added = column(new, move.adds, jnp.zeros_like(intercept))

    *white_kept, white_removed, white_added = (
        c._replace(values=whiten(c.values)) for c in (*kept, removed, added)
    )
    white_residuals = whiten(residuals)
    drawn = redraw(white_kept, white_removed, white_added, white_residuals, random.normals)
    change = removed.coefficient * removed.values - drawn.coefficient * added.values
    change -= sum(shift * c.values for shift, c in zip(drawn.shifts, kept, strict=True))
    white_change = whiten(change)
    cross, square = reduce_each(jnp.add, 0, [white_change * white_residuals, white_change**2])

    log_ratio = (
        drawn.log_ratio
        - (cross + square / 2)
        + jnp.where(move.adds, _log_prior_over_birth(prior, fixed, new), 0)
        - jnp.where(move.removes, _log_prior_over_birth(prior, fixed, old), 0)
        + jnp.where(
            is_update,
            log_centre_density(prior, new.centre) - log_centre_density(prior, old.centre),
            0,
        )
    )
    if prior.sites:
        without = jnp.where(move.adds, residuals, residuals + change)
        placement = _guided.log_prior_over_placement(data, prior.sites, without, new)
        log_ratio += jnp.where(is_update, 0, jnp.where(move.adds, placement, -placement))
    coefficients = features.items.coefficient
    for slot, shift in zip(slots, drawn.shifts[1:], strict=True):
        coefficients += jnp.where(jnp.arange(features.capacity) == slot, shift, 0)
    features = features._replace(items=features.items._replace(coefficient=coefficients))
    features = features.put(move.slot, new._replace(coefficient=drawn.coefficient))
    return Proposal(features, Context(intercept + drawn.shifts[0], residuals + change), log_ratio)


def _perturb(kernels: Kernels, random: Randomness, old: Feature) -> Feature:
    """A symmetric random walk in (centre, log width, kernel), hinged on an edge or the centre.

    The hinge lets a box move one edge alone, or become a step at either edge. A centre that sits
    on the data stays there.
    """
    kernel = jnp.where(random.change_kernel, random.kernel, old.kernel)
    log_width = old.log_width + random.stretch
    old_anchor = anchor(kernels, old.kernel, random.anchors[0])
    new_anchor = anchor(kernels, kernel, random.anchors[1])
    new_anchor = jnp.where(random.change_kernel, new_anchor, old_anchor)
    hold = random.hold_anchor & (random.change_kernel | (old_anchor != 0))
    shift = jnp.where(hold, 0, random.shift * jnp.exp((old.log_width + log_width) / 2))
    hinge = old.centre + old_anchor * jnp.exp(old.log_width) + shift
    centre = hinge - new_anchor * jnp.exp(log_width)
    if old.site is not None:
        centre = jnp.where(old.site == FREE, centre, old.centre)
    return old._replace(centre=centre, log_width=log_width, kernel=kernel)


def anchor(kernels: Kernels, index: Int[Array, ""], uniform: Float[Array, ""]) -> Array:
    """One of a kernel's edges or its centre, as a value of z, each equally likely."""
    choices = [sorted({0.0, *kernel.edges}) for kernel in kernels]
    columns = math.lcm(*map(len, choices))
    table = jnp.asarray(np.concatenate([np.resize(row, columns) for row in choices]))
    pick = jnp.minimum((uniform * columns).astype(int), columns - 1)
    return jax.lax.dynamic_index_in_dim(table, index * columns + pick, keepdims=False)


def _flanking(features: Padded, point: Float[Array, ""], skip: Int[Array, ""]) -> list[Array]:
    """Slots of the nearest centre on each side of a point. The capacity stands for none."""
    slots, offset = jnp.arange(features.capacity), features.items.centre - point
    sides = [features.active & (slots != skip) & side for side in (offset < 0, offset >= 0)]
    distances = [jnp.where(side, jnp.abs(offset), jnp.inf) for side in sides]
    # Two plain minima vectorise, and argmin does not.
    least = reduce_each(jnp.minimum, jnp.inf, distances)
    found = [side & (d == best) for side, d, best in zip(sides, distances, least, strict=True)]
    none = features.capacity
    return reduce_each(jnp.minimum, none, [jnp.where(here, slots, none) for here in found])


def _log_prior_over_birth(prior: Prior, fixed: Parameters, feature: Feature) -> Array:
    """Births take the centre from its prior, and the kernel and log width uniformly."""
    probabilities = fixed.kernel_probabilities
    log_kernel = jnp.log(probabilities * len(probabilities))
    return (
        jax.lax.dynamic_index_in_dim(log_kernel, feature.kernel, keepdims=False)
        + log_width_density(prior, feature.log_width)
        + jnp.log(prior.max_log_width - prior.min_log_width)
    )
