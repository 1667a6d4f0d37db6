"""The annealer's move: a birth, death or replacement found by a grid search.

A move takes out at most one feature and scores every kernel at every place of a small grid, with
the intercept and the closest features refitted. Its cost is O(n) whatever J is. The scores only
propose: the gain is worked out from the change in the residuals, which float32 can resolve.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer import Padded
from jaxbayes.infer._engine import choose
from jaxbayes.infer._reduce import reduce_each
from jaxbayes.infer._reversible_jump import log_negative_binomial_ratio
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.variational import _family
from jaxbayes.models.curves.variational._ascent import Curve, update_cauchy_precision
from jaxbayes.models.curves.variational._family import Expected, Factor
from jaxbayes.models.curves.variational._grid import Places, Randomness, closest, lay_grid
from jaxbayes.models.curves.variational._projection import Kept, Projection, project

BIRTH_PROBABILITY = 0.4


def most_features(rows: Any) -> Any:
    """A point pays nothing for its fine tuning, so more features could fit the noise exactly."""
    return rows // 4


def propose(
    kernels: Kernels,
    data: Data,
    prior: Prior,
    given: Expected,
    random: Randomness,
    curve: Curve,
    temperature: Float[Array, ""],
) -> tuple[Curve, Float[Array, ""]]:
    """The curve after the move, and the change in the ELBO."""
    features, count = curve.features, curve.features.count
    room = count < jnp.minimum(features.capacity, most_features(data.observed.sum()))
    birth = room & ((random.kind < BIRTH_PROBABILITY) | (count == 0))
    slot = jnp.where(birth, count, jnp.minimum((random.pick * count).astype(int), count - 1))
    old: Factor = features.get(slot)
    # Without the barrier XLA lays the grid again for every row.
    places = lax.optimization_barrier(
        lay_grid(kernels, data, prior, random, curve.residuals, birth, old)
    )

    def shapes(where: Factor | Places) -> list[Array]:
        values = _family.shapes(kernels, where.centre, where.log_width, data.x)
        return [given.whiten(a) for a in values]

    near, found = closest(features, places, slot)
    involved: Factor = jax.vmap(features.get)(jnp.append(near, slot))
    present, values = jnp.append(found, ~birth), shapes(involved)
    columns = jnp.where(present[:, None], _family.average(involved, values), 0)
    spreads = _family.kernel_spread(involved, values)
    ridge = spreads + _family.prior_precision(given, involved)
    kept = Kept(
        jnp.concatenate([columns[:-1], given.whiten(jnp.ones_like(data.x))[None]]),
        jnp.append(jnp.where(found, involved.mean[:-1], 0), curve.intercept),
        jnp.append(ridge[:-1], prior.intercept_sd**-2),
    )
    removed = old.mean * columns[-1]
    projection = project(kept, curve.residuals + removed, shapes(places))

    others = count - ~birth
    log_count = log_negative_binomial_ratio(prior.rate_shape, prior.rate_rate, others)
    fitted = _fit_candidates(given, places, projection, cauchy=old.precision is not None)
    worth = log_count + given.log_kernel_probabilities[:, None]
    worth += _worth(prior, given, fitted, projection.squares)
    scores = worth + fitted.mean * (projection.pull - fitted.mean * projection.curvature / 2)
    (kernel, place), pays = _pick(scores, temperature * random.gumbel)
    adds = birth | pays
    new = Factor(
        places.centre[place],
        places.log_width[place],
        jax.nn.one_hot(kernel, len(kernels), dtype=scores.dtype),
        *jax.tree.map(lambda a: a[kernel, place], (fitted.mean, fitted.variance, fitted.precision)),
    )

    mean = jnp.where(adds, new.mean, 0)
    shifts = projection.shifts - mean * projection.displaced[:, kernel, place]
    change = removed - mean * _family.average(new, shapes(new))
    change -= sum(shift * column for shift, column in zip(shifts, kept.values, strict=True))
    misfit, old_squares = reduce_each(
        jnp.add, 0, [change * (curve.residuals + change / 2), columns[-1] ** 2]
    )
    old_worth = log_count + _family.kernel_terms(given, old) - old.mean**2 * spreads[-1] / 2
    old_worth += _worth(prior, given, old, old_squares + spreads[-1])
    gain = (
        jnp.where(adds, worth[kernel, place], 0)
        - jnp.where(birth, 0, old_worth)
        - misfit
        - (kept.ridge * shifts * (kept.means + shifts / 2)).sum()
    )

    features = _shift_means(features, near, jnp.where(found, shifts[:-1], 0))
    features = features.put(slot, choose(adds, new, features.get(count - 1)))
    features = features._replace(count=others + adds)
    return Curve(features, curve.intercept + shifts[-1], curve.residuals + change), gain


def _fit_candidates(
    given: Expected, places: Places, projection: Projection, *, cauchy: bool
) -> Factor:
    """The best coefficient of each, in arrays of (kernel, place)."""

    def fit(factor: Factor) -> Factor:
        precision = _family.prior_precision(given, factor)
        mean = projection.pull / (projection.curvature + precision)
        return factor._replace(mean=mean, variance=1 / (projection.squares + precision))

    unset: Any = None
    blank = Factor(places.centre, places.log_width, unset, unset, unset)
    if not cauchy:
        return fit(blank)
    nearly_unshrunk = fit(blank._replace(precision=jnp.array(0.01)))
    return fit(update_cauchy_precision(given, nearly_unshrunk))


def _worth(prior: Prior, given: Expected, factor: Factor, squares: Array) -> Array:
    """What a feature's place and coefficient add to the ELBO, apart from the fit of its mean."""
    terms = _family.place_terms(prior, factor.centre, factor.log_width)
    return terms + _family.coefficient_terms(given, factor) - factor.variance * squares / 2


def _pick(
    scores: Float[Array, "kernels places"], noise: Float[Array, " places+kernels+1"]
) -> tuple[tuple[Array, ...], Bool[Array, ""]]:
    """The best candidate under the noise, and whether it beats adding nothing."""
    places = scores.shape[1]
    scores = jnp.where(
        jnp.isnan(scores), -jnp.inf, scores + noise[:places] + noise[places:-1, None]
    )
    best = jnp.divmod(scores.argmax(), places)
    return best, scores[best] > noise[-1]


def _shift_means(features: Padded, slots: Int[Array, " k"], shifts: Float[Array, " k"]) -> Padded:
    here = slots[:, None] == jnp.arange(features.capacity)
    means = features.items.mean + jnp.where(here, shifts[:, None], 0).sum(0)
    return features._replace(items=features.items._replace(mean=means))
