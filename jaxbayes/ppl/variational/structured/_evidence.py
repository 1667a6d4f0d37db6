"""The ELBO of the best joint factor for the choices, given the Gaussian factors.

If F is the ELBO of one set of choices, that factor is proportional to exp(F), and its ELBO is the
log of the sum of exp(F) over all choices. The sum over the distinct particles is exact. The rest,
which is most of it if many sites are in doubt, is estimated by importance sampling. The estimate
of the normaliser that SMC accumulates is not used, since with few steps it can be far too high.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbayes.ppl.variational._method import Score, mixed, score_of
from jaxbayes.ppl.variational._objective import Factors
from jaxbayes.ppl.variational.structured._move import Particle
from jaxbayes.ppl.variational.structured._smc import Particles

_PAIRS = 32
# The rest is lowered by so many standard errors, so that chance seldom lifts it past the evidence.
_CAUTION = 2


def score_particles(
    smc: Particles,
    key: Array,
    factors: Factors,
    particles: Int[Array, "rows numbers"],
    weights: Float[Array, " rows"],
) -> tuple[Score, Float[Array, " rows"]]:
    """The score of the whole approximation, and the ELBO of each of the canonical `particles`."""
    objective, (draw_key, noise_key) = smc.objective, jax.random.split(key)
    draws, log_proposals = _independent_draws(draw_key, particles, weights)
    noise = objective.antithetic_noise(noise_key, _PAIRS)

    def score(particle: Particle) -> Score:
        choices = smc.numbers.unpack(particle)
        logs = objective.map(partial(objective.log_weight, choices, factors), noise)
        return score_of(logs, objective.in_use(choices))

    scores = objective.map(score, jnp.concatenate([particles, draws]), 2 * _PAIRS)
    of_particles, of_draws = jnp.split(scores.elbo, 2)
    repeated = jnp.tril((particles[:, None] == particles).all(-1), -1).any(1)
    counted = (draws[:, None] == particles).all(-1).any(1)
    counted |= (jax.vmap(smc.canonical)(draws) != draws).any(1)
    rest = jnp.where(counted, -jnp.inf, of_draws - log_proposals - jnp.log(len(draws)))
    shares = jnp.nan_to_num(jax.nn.softmax(rest))
    relative_error = jnp.sqrt(jnp.maximum((shares**2).sum() - 1 / len(draws), 0))
    terms = jnp.where(repeated, -jnp.inf, of_particles), rest - _CAUTION * relative_error
    elbos = jnp.concatenate(terms)
    return mixed(scores._replace(elbo=elbos), elbos), of_particles


def _independent_draws(
    key: Array, particles: Int[Array, "rows numbers"], weights: Float[Array, " rows"]
) -> tuple[Int[Array, "rows numbers"], Float[Array, " rows"]]:
    """As many draws from the product of the particles' marginals, and their log probabilities."""
    sources = jax.random.choice(key, len(weights), particles.shape, p=weights)
    draws = jnp.take_along_axis(particles, sources, 0)
    shares = ((draws[..., None] == particles.T) * weights).sum(-1) / weights.sum()
    return draws, jnp.log(shares).sum(1)
