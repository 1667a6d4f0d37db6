"""The variational distribution q and its objective, in standardised units.

J, the centres, the widths and the autocorrelation are points. All else has an independent factor.
The objective is the ELBO given those points, plus their log prior mass. It is called the ELBO, but
it is no bound on the evidence, since the likelihood is taken at the best point of each cell.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma, entr, gammaln
from jaxtyping import Array, Float
from numpyro import distributions as dist

from jaxbayes.infer import Padded
from jaxbayes.infer._reduce import reduce_each
from jaxbayes.models.curves._model import relative_precision
from jaxbayes.models.curves._noise import (
    STUDENT_DEGREES_OF_FREEDOM,
    Data,
    Whitener,
    previous,
    whitener,
)
from jaxbayes.models.curves._prior import Prior, ScalePrior, log_centre_density, log_width_density
from jaxbayes.models.curves.dictionary._kernels import Kernels

STUDENT_SHAPE = (STUDENT_DEGREES_OF_FREEDOM + 1) / 2


class Factor(NamedTuple):
    """q of one feature: its place, a categorical kernel and a normal coefficient.

    Under a Cauchy prior, `precision` is the mean of an exponential q of `Feature.precision`.
    """

    centre: Float[Array, "..."]
    log_width: Float[Array, "..."]
    kernel_probabilities: Float[Array, "... kernels"]
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    precision: Float[Array, "..."] | None = None


class Gamma(NamedTuple):
    shape: Float[Array, "..."]
    rate: Float[Array, "..."]


class Approximation(NamedTuple):
    """q of everything. That of M is left out: given J it is the exact posterior.

    Attributes:
        noise_precision, coefficient_precision: Of sigma ** -2 and coefficient_sd ** -2.
        kernel_counts: Of the Dirichlet q of the kernel probabilities.
        weights: Under Student-t noise, the mean of each row's gamma-distributed precision.
    """

    features: Padded
    intercept_mean: Float[Array, ""]
    intercept_variance: Float[Array, ""]
    noise_precision: Gamma
    coefficient_precision: Gamma
    kernel_counts: Float[Array, " kernels"]
    log_autocorrelation: Float[Array, ""]
    weights: Float[Array, " n"] | None


class Misfit(NamedTuple):
    """The mean of y less the curve, its variance, and its covariance with the row before."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    covariance: Float[Array, " n"]

    def squares(self, whiten: Whitener) -> Float[Array, " n"]:
        """The expected square of each whitened residual."""
        squares = whiten(self.mean) ** 2 + whiten.diagonal**2 * self.variance
        if whiten.below is None:
            return squares
        earlier = whiten.below * previous(self.variance) - 2 * whiten.diagonal * self.covariance
        return squares + whiten.below * earlier


class Precision(NamedTuple):
    """Expectations of a scale ** -2, and the divergence of its q from its prior."""

    mean: Float[Array, ""]
    mean_log: Float[Array, ""]
    divergence: Float[Array, ""]


class Expected(NamedTuple):
    """All that the features need to know of the other factors. `whiten` gives unit noise."""

    whiten: Whitener
    coefficient_precision: Precision
    log_kernel_probabilities: Float[Array, " kernels"]


def expected(noise: str, data: Data, prior: Prior, q: Approximation) -> Expected:
    """The expectations under q that an update of the features takes as given."""
    precision = expected_precision(prior.sigma, q.noise_precision).mean
    precision *= 1 if q.weights is None else q.weights
    learned = digamma(q.kernel_counts) - digamma(q.kernel_counts.sum())
    return Expected(
        whitener(noise, data, q.log_autocorrelation).scaled(jnp.sqrt(precision)),
        expected_precision(prior.coefficient_sd, q.coefficient_precision),
        jnp.where(prior.learn_kernels, learned, -jnp.log(len(learned))),
    )


def expected_precision(prior: ScalePrior, q: Gamma) -> Precision:
    """Under q, or exactly if the prior fixes the scale."""
    mean_log = digamma(q.shape) - jnp.log(q.rate)
    divergence = dist.kl_divergence(dist.Gamma(*q), dist.Gamma(prior.shape, prior.scale))
    return Precision(
        jnp.where(prior.learn, q.shape / q.rate, prior.start**-2),
        jnp.where(prior.learn, mean_log, -2 * jnp.log(prior.start)),
        jnp.where(prior.learn, divergence, 0),
    )


def shapes(
    kernels: Kernels, centre: Array, log_width: Array, x: Float[Array, " n"]
) -> list[Float[Array, "... n"]]:
    """Every kernel at the given places."""
    z = (x - centre[..., None]) * jnp.exp(-log_width)[..., None]
    return [kernel.profile(z).astype(x.dtype) for kernel in kernels]


def average(factor: Factor, by_kernel: list[Float[Array, "... n"]]) -> Float[Array, "... n"]:
    """The mean over q of a feature's kernel."""
    terms = (factor.kernel_probabilities[..., k, None] * a for k, a in enumerate(by_kernel))
    return sum(terms, jnp.zeros(()))


def kernel_spread(factor: Factor, values: list[Float[Array, "... n"]]) -> Float[Array, "..."]:
    """The variance of a feature's values that comes from doubt about its kernel, over all rows."""
    mean = average(factor, values)
    # The second sum only gets the first compiled as a fast one.
    return reduce_each(jnp.add, 0, [average(factor, [(a - mean) ** 2 for a in values]), mean])[0]


def misfit_of(kernels: Kernels, data: Data, q: Approximation) -> Misfit:
    """The moments under q of y less the curve."""

    def add(slot: Array, total: Misfit) -> Misfit:
        factor: Factor = q.features.get(slot)
        values = shapes(kernels, factor.centre, factor.log_width, data.x)
        mean = average(factor, values)

        def covariance(shift: Callable[[Array], Array]) -> Array:
            # The thesis leaves out mean ** 2 x between, the variance that comes from the kernel.
            between = average(factor, [(a - mean) * shift(a - mean) for a in values])
            return (factor.mean**2 + factor.variance) * between + factor.variance * mean * shift(
                mean
            )

        own = Misfit(-factor.mean * mean, covariance(lambda a: a), covariance(previous))
        return jax.tree.map(jnp.add, total, own)

    variance = jnp.full_like(data.y, q.intercept_variance)
    start = Misfit(data.y - q.intercept_mean, variance, variance)
    return lax.fori_loop(0, q.features.count, add, start)


def elbo(noise: str, data: Data, prior: Prior, q: Approximation, misfit: Misfit) -> Array:
    """The objective, with every constant."""
    given, each, count = expected(noise, data, prior, q), q.features.items, q.features.count
    sigma = expected_precision(prior.sigma, q.noise_precision)
    rows = sigma.mean_log - jnp.log(2 * jnp.pi) - misfit.squares(given.whiten)
    if q.weights is not None:
        weight = dist.Gamma(STUDENT_SHAPE, STUDENT_SHAPE / q.weights)
        half = STUDENT_DEGREES_OF_FREEDOM / 2
        rows += digamma(STUDENT_SHAPE) - jnp.log(weight.rate)
        rows -= 2 * dist.kl_divergence(weight, dist.Gamma(half, half))
    features = place_terms(prior, each.centre, each.log_width) + kernel_terms(given, each)
    features += coefficient_terms(given, each)
    kernel_prior = dist.Dirichlet(jnp.full_like(q.kernel_counts, prior.kernel_concentration))
    kernel_divergence = dist.kl_divergence(dist.Dirichlet(q.kernel_counts), kernel_prior)
    intercept = dist.Normal(q.intercept_mean, jnp.sqrt(q.intercept_variance))
    return (
        jnp.where(data.observed, rows / 2, 0).sum()
        + whitener(noise, data, q.log_autocorrelation).log_determinant()
        + jnp.where(q.features.active, features, 0).sum()
        + _log_count_prior(prior, count)
        - dist.kl_divergence(intercept, dist.Normal(0, prior.intercept_sd))
        - jnp.where(prior.learn_kernels, kernel_divergence, 0)
        - given.coefficient_precision.divergence
        - sigma.divergence
    )


def log_cell_size(prior: Prior, log_width: Float[Array, "..."]) -> Float[Array, "..."]:
    """A point has no prior mass, so each stands for a cell of the places that look alike.

    The cell is one unit of log width tall, and as long as the feature or two gaps in x.
    """
    return jnp.log(jnp.minimum(2 * jnp.maximum(jnp.exp(log_width), prior.spacing), 1))


def place_terms(prior: Prior, centre: Array, log_width: Array) -> Float[Array, "..."]:
    """The log prior mass of the cell around a centre and a width."""
    density = log_centre_density(prior, centre) + log_width_density(prior, log_width)
    return density + log_cell_size(prior, log_width)


def kernel_terms(given: Expected, factor: Factor) -> Float[Array, "..."]:
    """The expected log prior and the entropy of a feature's kernel."""
    chances = factor.kernel_probabilities
    return (chances * given.log_kernel_probabilities + entr(chances)).sum(-1)


def coefficient_terms(given: Expected, factor: Factor) -> Float[Array, "..."]:
    """The expected log prior and the entropy of a coefficient."""
    squares = prior_precision(given, factor) * (factor.mean**2 + factor.variance)
    log_ratio = given.coefficient_precision.mean_log + jnp.log(factor.variance)
    terms = (log_ratio - squares + 1) / 2
    if factor.precision is None:
        return terms
    return terms + jnp.log(factor.precision / jnp.sqrt(2 * jnp.pi)) + 1 - factor.precision / 2


def prior_precision(given: Expected, factor: Factor) -> Float[Array, "..."]:
    """The expected prior precision of a feature's coefficient."""
    return given.coefficient_precision.mean * relative_precision(factor)


def _log_count_prior(prior: Prior, count: Array) -> Array:
    """Negative binomial, since M is integrated out."""
    shape, rate = prior.rate_shape, prior.rate_rate
    ways = gammaln(shape + count) - gammaln(shape) - gammaln(count + 1.0)
    return ways + shape * jnp.log(rate) - (shape + count) * jnp.log1p(rate)
