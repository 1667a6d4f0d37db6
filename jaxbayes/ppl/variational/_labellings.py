"""What the ELBO gains from the labellings of a block's features, if its slots are all alike.

J features can lie in the slots in capacity! / (capacity - J)! ways, all equally probable. A
variational factor that is spread evenly over those gains the log of their number, but only if the
features' own factors do not overlap. With overlap that count would exceed the evidence.

So the gain is bounded as for any auxiliary variable (Agakov and Barber 2004). The features are
taken in a random order, and each is traced to one of the factors that are left, in proportion to
their densities. The log probability of tracing all correctly is added. It is 0 for factors that
are far apart, and -log J! for J that are identical.
"""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes.ppl.variational._gaussians import Gaussian

_LARGEST_LOG_RATIO = 60


def log_arrangements(capacity: int, count: Array) -> Float[Array, ""]:
    """Of the number of ways to put so many features into the slots."""
    return gammaln(capacity + 1.0) - gammaln(capacity + 1.0 - count)


def density_ratios(
    factor: Gaussian, draws: Float[Array, "slots d"]
) -> Float[Array, "factors features"]:
    """Each factor's density at each slot's draw, over that of the slot's own factor.

    Any way of tracing gives a bound, so correlations within a feature are ignored.
    """
    variances = factor.variances[:, None]
    logs = -((draws - factor.mean[:, None]) ** 2 / variances + jnp.log(variances)).sum(-1) / 2
    own = jnp.where(jnp.eye(len(logs), dtype=bool), logs, 0).sum(0)
    return jnp.exp(jnp.minimum(logs - own, _LARGEST_LOG_RATIO))


def log_traced(
    ratios: Float[Array, "factors features"],
    ranks: Float[Array, " slots"],
    active: Bool[Array, " slots"],
    idle_count: bool,
    alike: Bool[ArrayLike, "factors features"] = True,
) -> Float[Array, ""]:
    """The log probability that every active feature is traced to its own factor.

    Args:
        ranks: They order the features.
        idle_count: A feature may also have come from the factor of an idle slot.
        alike: Whether a factor could give a feature's discrete values.
    """
    ranks += 1e-5 * jnp.arange(len(ranks))
    others = jnp.where(jnp.eye(len(ranks), dtype=bool), 0, ratios * alike)
    rivals = active @ jnp.where(ranks[:, None] > ranks, others, 0)
    if idle_count:
        rivals += ~active @ others
    return -jnp.where(active, jnp.log1p(rivals), 0).sum()
