"""How well the islands agree on the evidence and on the posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Float

from jaxbayes.ppl.particles._islands import ISLANDS, jackknife, without_each
from jaxbayes.ppl.particles._mutation import Particle
from jaxbayes.ppl.particles._stages import Weighted
from jaxbayes.ppl.particles._strata import Strata, log_shares
from jaxbayes.ppl.target._density import Target

# Beyond this, an error says only that few islands reached a stratum.
_MOST_LOG_SHARE_ERROR = 5


class Agreement(NamedTuple):
    """What the islands' spread says of their pooled result.

    Attributes:
        ess: For each site and the log-likelihood, the number of independent draws that would give
            its mean rank as precisely.
        unseen_share: The most by which a rare stratum's probability may have been underestimated.
    """

    log_evidence: Float[Array, ""]
    log_evidence_error: Float[Array, ""]
    ess: dict[str, Float[Array, ""]]
    unseen_share: Float[Array, ""]


def agreement(target: Target, strata: Strata, population: Weighted) -> Agreement:
    particles, log_weights = population
    others = without_each(log_weights)
    homes = jax.vmap(strata.of)(particles.position)
    shares = log_shares(strata.size, homes, log_weights)
    errors = jackknife(jax.vmap(lambda row: log_shares(strata.size, homes, row))(others))
    highest = shares + 2 * jnp.minimum(errors, _MOST_LOG_SHARE_ERROR)
    traits = jax.vmap(lambda particle: _traits(target, particle))(particles)
    return Agreement(
        logsumexp(log_weights) - np.log(ISLANDS),
        jackknife(logsumexp(others, 1)),
        {name: _least_ess(values, log_weights, others) for name, values in traits.items()},
        (jnp.exp(highest) - jnp.exp(shares)).max(),
    )


def _traits(target: Target, particle: Particle) -> dict[str, Float[Array, " numbers"]]:
    """Features have no labels, so a block's sites are summed over its active slots."""
    position = particle.position
    traits = {"log_likelihood": particle.log_likelihood.reshape(1)}
    for name in target.blocks:
        traits[f"{name}_count"] = position[name].sum(dtype=float, keepdims=True)
    for site in target.outer.sites:
        traits[site.name] = position[site.name].astype(float).ravel()
    for name, block in target.blocks.items():
        for site in block.sites:
            values = position[site.name].astype(float).reshape(block.capacity, -1)
            traits[site.name] = jnp.where(position[name][:, None], values, 0).sum(0)
    return {name: values for name, values in traits.items() if values.size}


def _least_ess(
    values: Float[Array, "particles numbers"],
    log_weights: Float[Array, " particles"],
    others: Float[Array, "islands particles"],
) -> Float[Array, ""]:
    weights = softmax(log_weights)

    def ess(column: Array) -> Array:
        order = jnp.argsort(column)
        below = jnp.pad(jnp.cumsum(weights[order]), (1, 0))
        first, last = (jnp.searchsorted(column[order], column, side) for side in ("left", "right"))
        ranks = (below[first] + below[last] - 1) / 2
        # The variance is that of untied ranks, so that a rare value counts by its probability.
        return 1 / 12 / jnp.square(jackknife((softmax(others) * ranks).sum(1)))

    return jnp.minimum(jax.vmap(ess, 1)(values).min(), len(weights))
