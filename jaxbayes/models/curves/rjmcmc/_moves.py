"""Births, deaths and updates of the features in a window, judged with no coefficients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Move, Proposal
from jaxbayes.infer._engine import choose
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.infer._reversible_jump import State
from jaxbayes.models.curves._model import FREE, Feature, Parameters
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Prior, Sites, log_centre_density, log_width_density
from jaxbayes.models.curves.dictionary._kernels import Kernels, anchor
from jaxbayes.models.curves.rjmcmc import _block, _boxes, _guided, _span
from jaxbayes.models.curves.rjmcmc._block import Change, Design
from jaxbayes.models.curves.rjmcmc._window import Window

KERNEL_CHANGE_PROBABILITY = 0.4
HOLD_ANCHOR_PROBABILITY = 0.7
LONGEST_STRIDE = 1.5
BOX_MOVE_PROBABILITY = 0.25


class Given(NamedTuple):
    """What stays the same through a sweep. `fixed` holds the hyperparameters.

    Attributes:
        admits: A test that a feature must pass, besides having its centre in the `window`.
        kernel_chances: Those with which kernels are proposed, if they are not equal.
    """

    data: Data
    prior: Prior
    fixed: Parameters
    design: Design
    window: Window
    admits: Callable[[Feature], Bool[Array, ""]] | None = None
    kernel_chances: Float[Array, " kernels"] | None = None


class Randomness(NamedTuple):
    """The random input of one move. Widths are the unit of `shift`."""

    centre: Float[Array, ""]
    log_width: Float[Array, ""]
    kernel: Int[Array, ""]
    change_kernel: Bool[Array, ""]
    anchors: Float[Array, " 2"]
    hold_anchor: Bool[Array, ""]
    shift: Float[Array, ""]
    stretch: Float[Array, ""]
    box_move: Bool[Array, ""]
    spare: Float[Array, " 3"]
    precision: Float[Array, ""]


def draw_randomness(given: Given, key: Array, moves: int) -> Randomness:
    """`spare` serves a box move or a guided birth, which no prior has both of."""
    prior, kernels = given.prior, given.design.kernels
    uniforms = jax.random.uniform(key, (15, moves))
    singles, anchors, coins, spare, for_normals = jax.lax.split(uniforms, [5, 2, 2, 3, 3])
    fineness, centre, width, kernel, change_kernel = singles
    hold_anchor, box_move = coins
    shift, stretch, root_precision = normal_from_uniform(for_normals)
    # Strides span the scales at which a feature can be pinned down: finer with more data.
    stride = LONGEST_STRIDE * jnp.exp(fineness * jnp.minimum(prior.min_log_width + 2.5, -3.0))
    return Randomness(
        centre=given.window.centre(prior, centre),
        log_width=prior.min_log_width + width * (prior.max_log_width - prior.min_log_width),
        kernel=jnp.minimum((kernel * len(kernels)).astype(int), len(kernels) - 1),
        change_kernel=change_kernel < KERNEL_CHANGE_PROBABILITY,
        anchors=anchors.T,
        hold_anchor=hold_anchor < HOLD_ANCHOR_PROBABILITY,
        shift=stride * shift,
        stretch=stride * stretch,
        box_move=box_move < BOX_MOVE_PROBABILITY,
        spare=spare.T,
        precision=root_precision**2,
    )


def propose(given: Given, random: Randomness, move: Move, state: State) -> Proposal:
    """The state's context is a `Block`, and the proposal's is the changes to commit to it."""
    kernels = given.design.kernels
    if sites := given.prior.sites:
        return _guided_move(given, sites, random, move, state)
    if not {_boxes.BOX, _boxes.STEP} <= set(kernels):
        return _plain_move(given, random, move, state)
    branches = (partial(each, given, random, move, state) for each in (_paired_move, _plain_move))
    return jax.lax.cond(random.box_move & (move.adds != move.removes), *branches)


def _plain_move(given: Given, random: Randomness, move: Move, state: State) -> Proposal:
    """A birth, a death or an update of one feature."""
    kernels, features = given.design.kernels, state.features
    old = features.get(move.slot)
    updated, log_ratio = _perturb(kernels, random, old), jnp.zeros(())
    if _boxes.BOX in kernels:
        stays_a_box = (old.kernel == kernels.index(_boxes.BOX)) & ~random.change_kernel
        updated, log_ratio = jax.lax.cond(
            random.box_move & move.adds & move.removes & stays_a_box,
            lambda: _boxes.move_edge(kernels, given.prior, random.spare, move.slot, features),
            lambda: (updated, log_ratio),
        )
    change = _change(move, old, _newborn(random, old), updated)
    return _judge(given, state, [change], log_ratio + _log_centre_ratio(given, change, old))[0]


def _paired_move(given: Given, random: Randomness, move: Move, state: State) -> Proposal:
    """A box splits into two steps, or two steps merge into a box."""
    features, density = state.features, partial(log_centre_density, given.prior)
    newborn = _newborn(random, features.get(move.slot))
    (first, second), log_ratio = _boxes.split_or_merge(
        given.design.kernels, given.prior, random.spare, newborn, move, features
    )
    # The second centre is no draw from the window's prior, as the engine takes a newborn's to be.
    log_second = density(second.feature.centre) - jnp.log(given.window.share)
    if (chances := given.kernel_chances) is not None:
        # Nor are the kernels drawn, and the ratio so far has only undone a draw with equal chances.
        box, step = (chances[given.design.kernels.index(k)] for k in (_boxes.BOX, _boxes.STEP))
        log_second += jnp.log(len(chances) * step**2 / box)
    log_ratio += _log_centre_ratio(given, first, features.get(first.slot))
    log_ratio += jnp.where(move.adds, log_second, -log_second)
    return _judge(given, state, [first, second], log_ratio)[0]


def _guided_move(
    given: Given, sites: Sites, random: Randomness, move: Move, state: State
) -> Proposal:
    """Births follow the residuals of the mean curve, and deaths the coefficients' means."""
    data, design, window = given.data, given.design, given.window
    features, block = state
    old = features.get(move.slot)

    def pull(residuals: Array) -> Array:
        return _guided.pull(data, window, residuals[_span.COLUMNS :])

    before = pull(block.span.residuals)
    newborn = _guided.place(data, sites, before, random.spare, _newborn(random, old))
    change = _change(move, old, newborn, _perturb(design.kernels, random, old))
    proposal, trial = _judge(given, state, [change], _log_centre_ratio(given, change, old))
    residuals = trial.outside + _span.combine(block.span, trial.within)
    without = jnp.where(move.adds, before, pull(residuals))
    placement = _guided.log_prior_over_placement(sites, window, without, change.feature)
    return proposal._replace(
        features=_block.with_means(design, block, proposal.features, residuals),
        log_ratio=proposal.log_ratio
        + jnp.where(move.adds == move.removes, 0, jnp.where(move.adds, placement, -placement)),
    )


def _judge(
    given: Given, state: State, changes: list[Change], log_ratio: Float[Array, ""]
) -> tuple[Proposal, _span.Trial]:
    """Adds the marginal likelihood, and the priors of kernels and widths, to the ratio."""
    features, block = state
    log_prior = partial(_log_prior_over_birth, given)
    for removes, adds, slot, new in changes:
        log_ratio += jnp.where(adds, log_prior(new), 0)
        log_ratio -= jnp.where(removes, log_prior(state.features.get(slot)), 0)
        log_ratio = jnp.where(given.window.holds(new.centre), log_ratio, -jnp.inf)
        if given.admits:
            log_ratio = jnp.where(given.admits(new), log_ratio, -jnp.inf)
        features = features.put(slot, new)
    # A move that the prior rules out need not touch the data.
    tried = [change._replace(adds=change.adds & (log_ratio > -jnp.inf)) for change in changes]
    trial = _block.try_changes(given.design, block, tried)
    first = changes[0]._replace(adds=jnp.array(len(changes) == 2))
    return Proposal(features, (first, changes[-1]), log_ratio + trial.log_ratio), trial


def _change(move: Move, old: Feature, newborn: Feature, updated: Feature) -> Change:
    """What the move does in its slot."""
    return Change(*move, choose(move.removes, choose(move.adds, updated, old), newborn))


def _newborn(random: Randomness, idle: Feature) -> Feature:
    """A feature from the birth proposal. `idle` fills the fields that it does not draw."""
    newborn = idle._replace(centre=random.centre, log_width=random.log_width, kernel=random.kernel)
    return newborn if idle.precision is None else newborn._replace(precision=random.precision)


def _log_centre_ratio(given: Given, change: Change, old: Feature) -> Float[Array, ""]:
    """Of an update. Births draw centres from their prior."""
    after, before = (log_centre_density(given.prior, f.centre) for f in (change.feature, old))
    return jnp.where(change.adds & change.removes, after - before, 0)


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


def _log_prior_over_birth(given: Given, feature: Feature) -> Array:
    """Births take the centre from its prior, the kernel by its chance, and log width uniformly."""
    prior, probabilities = given.prior, given.fixed.kernel_probabilities
    inverse_chances = (
        len(probabilities) if given.kernel_chances is None else 1 / given.kernel_chances
    )
    log_kernel = jnp.log(probabilities * inverse_chances)
    return (
        jax.lax.dynamic_index_in_dim(log_kernel, feature.kernel, keepdims=False)
        + log_width_density(prior, feature.log_width)
        + jnp.log(prior.max_log_width - prior.min_log_width)
    )
