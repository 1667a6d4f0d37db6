"""The features that a refill move chooses among: independent draws, and neighbours of the old one.

Neighbours turn on a hinge: an edge of the old feature, or its centre, each equally likely. That
lets a box move one edge alone, or become a step at either edge.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._engine import choose
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.infer._refill import Slots
from jaxbayes.models.curves._model import FREE, Feature
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Prior, centre_quantile
from jaxbayes.models.curves.dictionary._kernels import Kernels, anchor, edge_table
from jaxbayes.models.curves.rjmcmc._boxes import BOX

NEIGHBOURS = 8
LONGEST_STRIDE = 1.5
KERNEL_CHANGE_PROBABILITY = 0.3
HOLD_HINGE_PROBABILITY = 0.6
# The chance of a redraw rises between these with the share of the other features that have edges.
REDRAW_PROBABILITIES = 0.1, 0.75
# Of the neighbours that are redrawn, this share are boxes that end at another feature's edge.
SHARE_JOINED = 0.5


class Randomness(NamedTuple):
    """The random input of one set of neighbours. Row 0 leads from the old feature to their middle.

    Attributes:
        redraw: A uniform. If it is low, only the hinge is kept, and no steps are taken.
        shift, stretch: Steps in the hinge, in widths, and in the log width.
        anchor: Uniforms that choose the hinge on each row's kernel.
        log_width, joined, edge, jitter: Those of a redrawn neighbour; the last two are uniforms.
    """

    redraw: Float[Array, ""]
    change_kernel: Bool[Array, ""]
    hold_hinge: Bool[Array, ""]
    shift: Float[Array, " rows"]
    stretch: Float[Array, " rows"]
    kernel: Int[Array, " rows"]
    anchor: Float[Array, " rows"]
    log_width: Float[Array, " rows"]
    joined: Bool[Array, " rows"]
    edge: Float[Array, " rows"]
    jitter: Float[Array, " rows"]


def draw_candidates(
    key: Array, kernels: Kernels, data: Data, prior: Prior, cauchy: bool, shape: tuple[int, ...]
) -> Feature:
    """Centres and precisions come from their priors, and kernels and log widths are uniform."""
    centre, width, kernel, on_site, precision = jax.random.uniform(key, (5, *shape))
    features = Feature(
        centre=centre_quantile(prior, centre),
        log_width=_uniform_log_width(prior, width),
        kernel=_index(kernel, len(kernels)),
        coefficient=jnp.zeros(shape),
        precision=normal_from_uniform(precision) ** 2 if cauchy else None,
    )
    if not (sites := prior.sites):
        return features
    site, sits = _index(centre, sites.number), on_site < sites.share
    of_row = jnp.where(data.observed, sites.of_row, sites.number)
    row = jnp.searchsorted(of_row, site, method="scan_unrolled")
    return features._replace(
        centre=jnp.where(sits, data.x[row], features.centre), site=jnp.where(sits, site, FREE)
    )


def draw_randomness(key: Array, kernels: Kernels, prior: Prior, moves: int) -> Randomness:
    """For so many moves of one chain."""
    uniforms = jax.random.uniform(key, (7, moves, NEIGHBOURS + 1))
    shift, stretch, kernel, anchors, width, edge, coins = uniforms
    fineness, redraw, change_kernel, hold_hinge = coins.T[:4]
    # Strides span the scales at which a feature can be pinned down: finer with more data.
    stride = LONGEST_STRIDE * jnp.exp(fineness * jnp.minimum(prior.min_log_width + 2.5, -3.0))
    return Randomness(
        redraw=redraw,
        change_kernel=change_kernel < KERNEL_CHANGE_PROBABILITY,
        hold_hinge=hold_hinge < HOLD_HINGE_PROBABILITY,
        shift=stride[:, None] * normal_from_uniform(shift),
        stretch=stride[:, None] * normal_from_uniform(stretch),
        kernel=_index(kernel, len(kernels)),
        anchor=anchors,
        log_width=_uniform_log_width(prior, width),
        # A move takes steps or redraws, never both, so the two can share uniforms.
        joined=shift < SHARE_JOINED,
        edge=edge,
        jitter=stretch,
    )


def neighbours(
    kernels: Kernels, prior: Prior, random: Randomness, old: Feature, others: Slots
) -> tuple[Feature, Float[Array, " rows"]]:
    """The old feature and its neighbours, with the log of the density that each was drawn from.

    That density leaves out factors that are the same for all of them.
    """
    old_anchor = anchor(kernels, old.kernel, random.anchor[0])
    anchors = jax.vmap(partial(anchor, kernels))(random.kernel, random.anchor)
    near = _stepped(random, old, old_anchor, anchors), jnp.zeros_like(anchors)
    if BOX in kernels and not prior.sites:
        each, (least, most) = others.items, REDRAW_PROBABILITIES
        edges = jnp.asarray(edge_table(kernels))[:, each.kernel] * jnp.exp(each.log_width)
        edges = jnp.where(others.active, each.centre + edges, jnp.nan)
        share = jnp.isfinite(edges[0]).sum() / (others.active.sum() + 1)
        redrawn = _redrawn(kernels, prior, random, old, old_anchor, anchors, edges.ravel())
        near = choose(random.redraw < least + (most - least) * share, redrawn, near)
    features, log_proposal = near
    return choose(jnp.arange(len(anchors)) == 0, old, features), log_proposal


def _stepped(random: Randomness, old: Feature, old_anchor: Array, anchors: Array) -> Feature:
    """One symmetric step leads to a middle, and another from there to each neighbour.

    Seen from that middle, the old feature is just one more neighbour.
    """
    hold = random.hold_hinge & (random.change_kernel | (old_anchor != 0))
    shifts = jnp.where(hold, 0, random.shift)
    middle = old.log_width + random.stretch[0]
    log_width = middle + random.stretch
    hinge = old.centre + old_anchor * jnp.exp(old.log_width)
    hinge += shifts[0] * jnp.exp((old.log_width + middle) / 2)
    hinge += shifts * jnp.exp((middle + log_width) / 2)
    kernel, anchors = choose(
        random.change_kernel, (random.kernel, anchors), (old.kernel, old_anchor)
    )
    centre = hinge - anchors * jnp.exp(log_width)
    if old.site is not None:
        centre = jnp.where(old.site == FREE, centre, old.centre)
    return old._replace(centre=centre, log_width=log_width, kernel=kernel)


def _redrawn(
    kernels: Kernels,
    prior: Prior,
    random: Randomness,
    old: Feature,
    old_anchor: Array,
    anchors: Array,
    edges: Float[Array, " edges"],
) -> tuple[Feature, Float[Array, " rows"]]:
    """Any feature on the same hinge, or a box from there to an edge of another feature.

    Many sets of boxes and steps put jumps in the same places. The joined boxes link those sets.
    `edges` are those of the other features, among NaN.
    """
    box = kernels.index(BOX)
    hinge = old.centre + old_anchor * jnp.exp(old.log_width)
    up_to = jnp.cumsum(jnp.isfinite(edges))
    number = up_to[-1]
    end = edges[jnp.minimum((up_to <= _index(random.edge, number)[:, None]).sum(1), len(edges) - 1)]
    end += (2 * random.jitter - 1) * prior.spacing
    joined = box, jnp.log(jnp.abs(end - hinge) / 2), jnp.sign(hinge - end)
    free = random.kernel, random.log_width, anchors
    drawn = choose(random.joined & (number > 0), joined, free)
    is_old = jnp.arange(len(anchors)) == 0
    kernel, log_width, anchors = choose(is_old, (old.kernel, old.log_width, old_anchor), drawn)

    width = jnp.exp(log_width)
    centre = hinge - anchors * width
    ends_here = (jnp.abs(edges - (centre - anchors * width)[:, None]) <= prior.spacing).sum(1)
    ratio = _joined_over_free(kernels, prior, width) * ends_here / jnp.maximum(number, 1)
    ratio = jnp.where((kernel == box) & (anchors != 0), ratio, 0)
    features = old._replace(centre=centre, log_width=log_width, kernel=kernel)
    return features, jnp.log(1 - SHARE_JOINED + SHARE_JOINED * ratio)


def _joined_over_free(kernels: Kernels, prior: Prior, width: Array) -> Array:
    """The density of a box joined to a given edge, over that of the same box drawn freely."""
    hinges = 1 + len(BOX.edges)
    free = 1 / (len(kernels) * hinges * (prior.max_log_width - prior.min_log_width))
    # Its far end is uniform over two spacings, and moves by two widths for a unit of log width.
    return width / prior.spacing / free


def _uniform_log_width(prior: Prior, uniform: Array) -> Array:
    return prior.min_log_width + uniform * (prior.max_log_width - prior.min_log_width)


def _index(uniform: Array, number: Array | int) -> Int[Array, "..."]:
    """One of 0 to number - 1, each equally likely."""
    return jnp.minimum((uniform * number).astype(int), number - 1)
