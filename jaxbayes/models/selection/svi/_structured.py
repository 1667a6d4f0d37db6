"""The uncollapsed variational family of SVI-S: its coordinate updates and its ELBO.

q is q(inclusion) q(slab coefficients) q(slab variances) q(rho) q(sigma ** 2), with lambda fixed.
Every column has a slab coefficient, whether or not it is in. q(rho) is always at its best, and so
is not stored.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from jaxbayes.models.selection._model import Design, absences, dot, log_model_prior

# lambda, at a slab scale of 1.
RATE = 0.3
# The log odds of a column that must stay out, such as padding.
BARRED = -1e4


class Approximation(NamedTuple):
    """The paper's symbols are w, M, mu, Sigma, d and B.

    Attributes:
        joint: The chance that both of two columns are in. `inclusion` is its diagonal.
        entropy: Of q(inclusion).
        log_determinant: Of `covariance`, without the padding.
        precisions: The mean of each inverse slab variance.
        noise_rate: sigma ** -2 is gamma with this rate.
    """

    joint: Float[Array, "p p"]
    entropy: Float[Array, ""]
    mean: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    log_determinant: Float[Array, ""]
    precisions: Float[Array, " p"]
    noise_rate: Float[Array, ""]

    @property
    def inclusion(self) -> Float[Array, " p"]:
        return jnp.diagonal(self.joint)

    @property
    def second_moment(self) -> Float[Array, "p p"]:
        return self.covariance + jnp.outer(self.mean, self.mean)


def slab_rate(design: Design) -> Float[Array, ""]:
    """lambda."""
    return RATE / design.scale


def noise_shape(design: Design) -> Float[Array, ""]:
    """Of the gamma factor of sigma ** -2, which no update changes."""
    return (design.freedom + design.candidates) / 2


def update_coefficients(design: Design, q: Approximation) -> Approximation:
    """The best normal factor for all the slab coefficients together."""
    noise_precision = noise_shape(design) / q.noise_rate
    factor = jnp.linalg.cholesky(_gram(design) * q.joint + jnp.diag(q.precisions))
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    log_variances = -jnp.log(noise_precision * jnp.diagonal(factor) ** 2)
    return q._replace(
        mean=dot(dot(root, q.inclusion * dot(design.columns, design.y)), root),
        covariance=dot(root.T, root) / noise_precision,
        log_determinant=jnp.where(design.real, log_variances, 0).sum(),
    )


def update_precisions(design: Design, q: Approximation) -> Approximation:
    """The best factor for each slab's variance."""
    squares = noise_shape(design) / q.noise_rate * jnp.diagonal(q.second_moment)
    return q._replace(precisions=slab_rate(design) / jnp.sqrt(squares))


def update_noise(design: Design, q: Approximation) -> Approximation:
    """The best factor for sigma."""
    return q._replace(noise_rate=_expected_misfit(design, q) / 2)


def inclusion_matrix(design: Design, q: Approximation) -> Float[Array, "p p"]:
    """The best q(inclusion) is in proportion to exp(g' A g). This is A."""
    noise_precision, size = noise_shape(design) / q.noise_rate, q.inclusion.sum()
    linear = digamma(1 + size) - digamma(absences(design, size))
    linear += noise_precision * q.mean * dot(design.columns, design.y)
    quadratic = -noise_precision / 2 * _gram(design) * q.second_moment
    return quadratic + jnp.diag(jnp.where(design.real, linear, BARRED))


def elbo(design: Design, q: Approximation) -> Float[Array, ""]:
    """With `q.entropy` for that of q(inclusion), which particles can only estimate."""
    shape, rate = noise_shape(design), slab_rate(design)
    # With the entropy of q(sigma ** 2), the terms in E log sigma ** 2 cancel.
    noise = gammaln(shape) - shape * jnp.log(q.noise_rate)
    noise += shape * (1 - _expected_misfit(design, q) / (2 * q.noise_rate))
    slabs = jnp.log(rate / 2) + jnp.log(2 * jnp.pi) / 2 + 1 / 2 - rate**2 / (2 * q.precisions)
    return (
        noise
        - design.freedom / 2 * jnp.log(2 * jnp.pi)
        + jnp.where(design.real, slabs, 0).sum()
        + q.log_determinant / 2
        + log_model_prior(design, q.inclusion.sum())
        + q.entropy
    )


def _gram(design: Design) -> Float[Array, "p p"]:
    """X'X, with the ridge that keeps it invertible."""
    gram = dot(design.columns, design.columns.T)
    return gram + design.rounding * jnp.eye(len(gram))


def _expected_misfit(design: Design, q: Approximation) -> Float[Array, ""]:
    """In terms that are all positive, since y'y less the fitted part cancels in float32."""
    gram, fitted = _gram(design), q.inclusion * q.mean
    residuals = design.y - dot(fitted, design.columns)
    wavering = q.joint - jnp.outer(q.inclusion, q.inclusion)
    spread = q.joint * q.covariance + wavering * jnp.outer(q.mean, q.mean)
    slab = jnp.where(design.real, q.precisions * jnp.diagonal(q.second_moment), 0).sum()
    return (
        design.least_misfit
        + (residuals**2).sum()
        + design.rounding * (fitted**2).sum()
        + (gram * spread).sum()
        + slab
    )
