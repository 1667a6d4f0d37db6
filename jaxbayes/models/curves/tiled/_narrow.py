"""Births and deaths of narrow features anywhere in a series, judged on the rows that they reach.

The posterior always has a few faint ones where the mesh is coarse. Tiles with every row come by
too seldom to renew them, which would leave the number of features slow to mix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.infer import Move, Padded, Proposal, _reversible_jump, reversible_jump
from jaxbayes.infer._engine import choose
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.models.curves._model import Feature, Parameters, relative_precision
from jaxbayes.models.curves._prior import Prior, centre_quantile, log_width_density
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.tiled import _rows
from jaxbayes.models.curves.tiled._mesh import FEWEST_CELLS
from jaxbayes.models.curves.tiled._proposals import pick_kernels
from jaxbayes.models.curves.tiled._rows import Rows
from jaxbayes.models.curves.tiled._shapes import reach

MOVES = 16
# About the width of the mesh's largest cells.
WIDEST = 1 / FEWEST_CELLS


class Change(NamedTuple):
    """A feature to take from the residuals, between two rows."""

    feature: Feature
    first: Int[Array, ""]
    stop: Int[Array, ""]


def renew(
    key: Array,
    kernels: Kernels,
    prior: Prior,
    fixed: Parameters,
    x: Rows,
    precisions: Rows,
    residuals: Rows,
) -> tuple[Padded, Rows, _reversible_jump.Info]:
    """The features of `fixed` and the residuals, after moves that integrate a coefficient out."""
    highest = jnp.clip(np.log(WIDEST), prior.min_log_width + 1, prior.max_log_width)
    log_widths = highest - prior.min_log_width

    def draw_randomness(key: Array, moves: int) -> tuple[Feature, Array]:
        centre, width, kernel, *for_normals = jax.random.uniform(key, (5, moves))
        root_precision, normal = map(normal_from_uniform, for_normals)
        newborn = Feature(
            centre=centre_quantile(prior, centre),
            log_width=prior.min_log_width + width * log_widths,
            kernel=pick_kernels(kernel, fixed.kernel_probabilities),
            coefficient=jnp.zeros(moves),
            precision=None if fixed.features.items.precision is None else root_precision**2,
        )
        return newborn, normal

    def propose(
        random: tuple[Feature, Array], move: Move, state: _reversible_jump.State
    ) -> Proposal:
        (newborn, normal), (features, residuals) = random, state
        feature = choose(move.adds, newborn, features.get(move.slot))
        is_narrow = feature.log_width <= highest
        first, stop = _rows.rows_between(x, *reach(kernels, feature))
        stop = jnp.where(is_narrow, stop, first)
        square, pull = _rows.products(kernels, feature, first, stop, x, precisions, residuals)
        pull += feature.coefficient * square
        prior_variance = fixed.coefficient_sd**2 / relative_precision(feature)
        variance = 1 / (square + 1 / prior_variance)
        log_ratio = _log_bayes_factor(pull, variance, prior_variance)
        log_ratio += log_width_density(prior, feature.log_width) + jnp.log(log_widths)

        drawn = variance * pull + jnp.sqrt(variance) * normal
        changed = feature._replace(coefficient=jnp.where(move.adds, drawn, -feature.coefficient))
        return Proposal(
            features.put(move.slot, changed),
            Change(changed, first, stop),
            jnp.where(is_narrow, jnp.where(move.adds, log_ratio, -log_ratio), -jnp.inf),
        )

    def commit(residuals: Rows, change: Change) -> Rows:
        return _rows.add_feature(kernels, *change, x, -1, residuals)

    engine = reversible_jump(
        propose,
        lambda count: _reversible_jump.log_poisson_ratio(fixed.rate, count),
        moves=MOVES,
        jump_probability=1.0,
        draw_randomness=draw_randomness,
        commit=commit,
    )
    (features, residuals), info = engine.step(key, engine.init(fixed.features, residuals))
    return features, residuals, info


def _log_bayes_factor(pull: Array, variance: Array, prior_variance: Array) -> Float[Array, ""]:
    """Of a feature whose coefficient has this posterior variance, and the mean variance x pull."""
    return (variance * pull**2 + jnp.log(variance / prior_variance)) / 2
