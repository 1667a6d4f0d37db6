"""Expectations and divergences of gamma and Dirichlet factors, exact in float32 at any count.

The textbook forms subtract log-gamma terms, which at a million rows are off by whole nats. Here
Stirling's leading terms are cancelled by hand.
"""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

_SHIFT = 6


def _stirling_remainders(shape: ArrayLike) -> tuple[Array, Array]:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2, and digamma(a) - log a."""
    a = jnp.asarray(shape, float)
    small = a < _SHIFT
    low, high = jnp.where(small, a, 1), jnp.where(small, a + _SHIFT, a)
    square = high**-2
    log_gamma = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / high
    digamma = -0.5 / high - square * (
        1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240))
    )
    rungs = low[..., None] + jnp.arange(_SHIFT)
    climb = (high - 0.5) * jnp.log(high) - (low - 0.5) * jnp.log(low) - _SHIFT
    return (
        log_gamma + jnp.where(small, climb - jnp.log(rungs.prod(-1)), 0),
        digamma + jnp.where(small, jnp.log(high / low) - (1 / rungs).sum(-1), 0),
    )


def expected_log(shape: ArrayLike, rate: ArrayLike) -> Array:
    """E log x under Gamma(shape, rate)."""
    return jnp.log(jnp.divide(shape, rate)) + _stirling_remainders(shape)[1]


def expected_log_weights(concentrations: Float[Array, " k"]) -> Float[Array, " k"]:
    """E log of each weight under a Dirichlet distribution."""
    total = concentrations.sum()
    return expected_log(concentrations, total) - expected_log(total, total)


def _shape_terms(shape: ArrayLike, prior_shape: ArrayLike) -> Array:
    """(a - a0) digamma(a) - log Gamma(a) - a + log Gamma(a0)."""
    log_gamma, digamma = _stirling_remainders(shape)
    leading = jnp.subtract(0.5, prior_shape) * jnp.log(shape) - jnp.log(2 * jnp.pi) / 2
    return leading + jnp.subtract(shape, prior_shape) * digamma - log_gamma + gammaln(prior_shape)


def gamma_divergence(
    shape: Array, rate: Array, prior_shape: ArrayLike, prior_rate: ArrayLike
) -> Array:
    """KL from Gamma(shape, rate) to its prior. It is the same for the inverse gamma."""
    ratio = prior_rate / rate
    return _shape_terms(shape, prior_shape) - prior_shape * jnp.log(ratio) + shape * ratio


def dirichlet_divergence(concentrations: Float[Array, " k"], prior: ArrayLike) -> Float[Array, ""]:
    """KL to the symmetric Dirichlet whose every concentration is `prior`."""
    whole = _shape_terms(concentrations.sum(), len(concentrations) * prior)
    return _shape_terms(concentrations, prior).sum() - whole
