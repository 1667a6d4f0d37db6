"""The default prior as a pure function of x, for code that runs under a user's `jit` or `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbayes.models.curves._prior import (
    CENTRE_BINS,
    NARROWEST_IN_GAPS,
    SMALLEST_WIDTH,
    Number,
    Prior,
    kept_apart,
    make_prior,
)


class Extent(NamedTuple):
    """The stretch of x in which the centres lie."""

    origin: Number
    length: Number

    def shares(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """How far along it each x lies. One beyond an end counts as on that end."""
        inside = jnp.clip((x - self.origin) / self.length, 0, 1)
        # XLA may multiply by the reciprocal, which can leave the last row just short of 1.
        return jnp.where(x - self.origin >= self.length, 1, inside)


def extent_of(x: Float[Array, "..."]) -> Extent:
    """The range of x. A single value, as in a prediction, is given a length of its own size."""
    length = jnp.ptp(x)
    return Extent(x.min(), jnp.where(length > 0, length, 1 + jnp.abs(x.min())))


def even_prior(rows: int) -> Prior:
    """The default for evenly spaced rows. What does not depend on x is the same for any."""
    x = np.linspace(0, 1, max(rows, 2))
    return make_prior("default", x, x, "gaussian", known_noise=False)


def traced_prior(shares: Float[Array, "..."]) -> Prior:
    """What `make_prior` gives by default, for x on [0, 1] in any order."""
    x = jnp.sort(jnp.append(shares, jnp.array([0.0, 1.0])))
    gaps = jnp.diff(x)
    # Tied rows share a rank and have no gap between them, which stands in for `np.unique`.
    ranks = jnp.cumsum(jnp.append(0, gaps > 0))
    spacing = jnp.minimum(jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan)), 1 / shares.size)
    knots = jnp.interp(jnp.linspace(0, 1, CENTRE_BINS + 1), (x + ranks / ranks[-1]) / 2, x)
    low = jnp.log(jnp.maximum(NARROWEST_IN_GAPS * spacing, SMALLEST_WIDTH))
    return even_prior(shares.size)._replace(
        centre_knots=kept_apart(knots, SMALLEST_WIDTH),
        min_log_width=low,
        log_width_normaliser=jnp.log(-low),
        spacing=jnp.maximum(spacing, SMALLEST_WIDTH),
    )


def prior_in_units(x: Float[Array, "..."], extent: Extent) -> Prior:
    """The same, with its centres and widths in the units of x."""
    prior, shift = traced_prior(extent.shares(x)), jnp.log(extent.length)
    return prior._replace(
        centre_knots=extent.origin + extent.length * prior.centre_knots,
        min_log_width=prior.min_log_width + shift,
        max_log_width=prior.max_log_width + shift,
        spacing=extent.length * prior.spacing,
    )
