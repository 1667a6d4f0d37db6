"""A box splits into two steps, or two steps merge into a box.

Both put jumps in the same places, but moves of one feature link them only through worse sets. A
split takes any box. A merge favours the steps whose heights could well cancel.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Padded
from jaxbayes.infer._engine import choose
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.infer._refill import Slots, State
from jaxbayes.infer._weighted import pick_weighted
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._prior import log_centre_density
from jaxbayes.models.curves.rjmcmc._boxes import BOX, STEP
from jaxbayes.models.curves.wide._collapsed import Collapsed

UNIFORMS = 6


def split_or_merge(model: Collapsed, state: State, uniforms: Float[Array, " UNIFORMS"]) -> State:
    """One Metropolis-Hastings move. The left step has the box's slot and precision."""
    coin, pick, left_width, right_width, for_precision, to_accept = uniforms
    (items, active), splits, prior = state.slots, coin < 0.5, model.prior
    box, step = (jnp.array(model.kernels.index(each)) for each in (BOX, STEP))
    boxes, chances = active & (items.kernel == box), _merge_chances(model, state)
    left, right = choose(
        splits,
        (pick_weighted(pick, boxes.astype(float)), jnp.argmin(active)),
        divmod(pick_weighted(pick, chances.ravel()), len(active)),
    )
    possible = jnp.where(splits, boxes.any() & ~active.all(), chances[left, right] > 0)

    first, second = (Padded(items, active.sum()).get(slot) for slot in (left, right))
    width = jnp.where(splits, jnp.exp(first.log_width), (second.centre - first.centre) / 2)
    log_widths = prior.max_log_width - prior.min_log_width
    steps = [
        first._replace(
            centre=first.centre + side * width,
            log_width=prior.min_log_width + uniform * log_widths,
            kernel=step,
        )
        for side, uniform in [(-1, left_width), (1, right_width)]
    ]
    if first.precision is not None:
        steps[1] = steps[1]._replace(precision=normal_from_uniform(for_precision) ** 2)
    merged = first._replace(centre=first.centre + width, log_width=jnp.log(width), kernel=box)
    new = jax.tree.map(lambda *each: jnp.stack(each), *choose(splits, steps, [merged, second]))
    changes = jnp.stack([left, right]), new, jnp.stack([True, splits])
    proposed, gains = lax.scan(lambda state, change: _put(model, state, *change), state, changes)

    chance = jnp.where(splits, _merge_chances(model, proposed), chances)[left, right]
    # Of the split, which draws two log widths. Its Jacobian is twice the width.
    log_reverse = jnp.log(chance * (boxes.sum() + ~splits) * log_widths**2 * 2 * width)
    log_ratio = gains.sum() + _log_proposal_ratio(splits, log_reverse)
    return choose(possible & (jnp.log1p(-to_accept) < log_ratio), proposed, state)


def _log_proposal_ratio(splits: Bool[Array, ""], of_split: Float[Array, ""]) -> Float[Array, ""]:
    """The reverse proposal's density over the move's own."""
    return jnp.where(splits, of_split, -of_split)


def _merge_chances(model: Collapsed, state: State) -> Float[Array, "left right"]:
    """In proportion to the posterior density of equal and opposite heights, and the box's prior."""
    (items, active), (means, covariances) = state.slots, model.moments(*state)
    variances, steps = jnp.diag(covariances), active & (items.kernel == model.kernels.index(STEP))
    spread = variances[:, None] + variances + 2 * covariances
    gaps = items.centre - items.centre[:, None]
    log_weights = -((means[:, None] + means) ** 2 / spread + jnp.log(spread)) / 2 - jnp.log(gaps)
    pairs = steps[:, None] & steps & (gaps > 0) & (spread > 0)
    return jnp.where(pairs, jax.nn.softmax(log_weights, axis=None, where=pairs), 0)


def _put(
    model: Collapsed, state: State, slot: Int[Array, ""], new: Feature, present: Bool[Array, ""]
) -> tuple[State, Float[Array, ""]]:
    """The state with a slot filled anew or emptied, and the gain in the log posterior."""
    (items, active), prior = state.slots, model.prior
    here, padded = jnp.arange(len(active)) == slot, Padded(items, active.sum())
    others, (vacancy, _) = Slots(items, active & ~here), model.remove(state.context, slot)
    both = jax.tree.map(lambda *each: jnp.stack(each), padded.get(slot), new)
    there = jnp.stack([active[slot], present])
    evaluated = model.evaluate(vacancy, both, there[:, None])

    count, volume = (
        others.active.sum(),
        len(model.kernels) * (prior.max_log_width - prior.min_log_width),
    )
    log_prior = model.log_importance(both, others) + log_centre_density(prior, both.centre)
    # The features are in no order, so one more multiplies their density by their number.
    log_prior += model.log_count_ratio(count) + jnp.log((count + 1) / volume)
    before, after = evaluated.log_likelihood + jnp.where(there, log_prior, 0)
    slots = Slots(padded.put(slot, new).items, jnp.where(here, present, active))
    return State(slots, model.insert(vacancy, evaluated.cache[1])), after - before
