"""The guided births and deaths of Chu, Clyde and Liang, supplement, section S1.

A centre is either free or sits on a site, one of the distinct values of x. Densities are against
length for the first kind and counting measure for the second.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbayes.infer import Padded
from jaxbayes.infer._reduce import reduce_each
from jaxbayes.infer._weighted import pick_weighted
from jaxbayes.models.curves._model import FREE, Feature
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Sites
from jaxbayes.models.curves.rjmcmc._window import Window

# Keeps every site and every feature within reach, whatever is fitted exactly.
_FLOOR = 1e-12


def pull(data: Data, window: Window, residuals: Float[Array, " n"]) -> Float[Array, " n"]:
    """The weights by which a birth chooses its row."""
    return jnp.where(data.observed & window.holds(data.x), jnp.abs(residuals) + _FLOOR, 0)


def place(
    data: Data, sites: Sites, pull: Float[Array, " n"], uniforms: Array, newborn: Feature
) -> Feature:
    """With the prior's share, move a newborn onto a row."""
    row = pick_weighted(uniforms[0], pull)
    centre, site = (
        lax.dynamic_index_in_dim(a, row, keepdims=False) for a in (data.x, sites.of_row)
    )
    on_data = uniforms[1] < sites.share
    return newborn._replace(
        centre=jnp.where(on_data, centre, newborn.centre), site=jnp.where(on_data, site, FREE)
    )


def log_prior_over_placement(
    sites: Sites, window: Window, pull: Float[Array, " n"], feature: Feature
) -> Float[Array, ""]:
    """`pull` is that of the curve without the feature. Tied rows pull together."""
    here, total = reduce_each(jnp.add, 0, [jnp.where(sites.of_row == feature.site, pull, 0), pull])
    return jnp.where(feature.site == FREE, 0, jnp.log(total / (here * sites.number * window.share)))


def removal_weights(features: Padded) -> Float[Array, " capacity"]:
    """1 / |beta|, where beta is the coefficient of the feature scaled to norm 1."""
    each: Feature = features.items
    return 1 / (jnp.abs(each.coefficient) * jnp.exp(each.log_width / 2) + _FLOOR)
