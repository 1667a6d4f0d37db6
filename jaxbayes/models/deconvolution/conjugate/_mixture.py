"""The conjugate normal mixture that the thesis's methods share.

Given its members, a component's precision is gamma and its mean is normal. If the error is
integrated out, the precision is of true value plus error, so the error's own is its `ceiling`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxbayes.infer._divergences import (
    dirichlet_divergence,
    expected_log,
    expected_log_weights,
    gamma_divergence,
)
from jaxbayes.models.deconvolution._density import Mixtures, normalised
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU, Prior
from jaxbayes.models.deconvolution._settings import Settings
from jaxbayes.models.deconvolution.conjugate import _truncated_gamma
from jaxbayes.models.deconvolution.data._subjects import LEAST_SD, Subjects
from jaxbayes.runtime._trees import take

DRAWS = 800


def thesis_prior(settings: Settings, rate: float = 0.1) -> Prior:
    """That of Chang (2018), unless the settings have a concentration of their own."""
    concentration = settings.concentration or 0.1 / settings.max_components
    return Prior(shape=0.1, rate=rate, mean_count=0.1, concentration=concentration)


class Members(NamedTuple):
    """Of each component: how many, their mean, and their sum of squares about it."""

    count: Float[Any, " k"]
    mean: Float[Any, " k"]
    scatter: Float[Any, " k"]


class Components(NamedTuple):
    """precision ~ Gamma(shape, rate), and mean ~ Normal(centre, 1 / (mean_count x precision))."""

    concentration: Float[Any, " k"]
    centre: Float[Any, " k"]
    mean_count: Float[Any, " k"]
    shape: Float[Any, " k"]
    rate: Float[Any, " k"]


def members(shares: Float[Array, "k n"], values: Array, variances: ArrayLike = 0.0) -> Members:
    """The sufficient statistics of values that the components share in these proportions."""
    count = shares.sum(1)
    mean = (shares * values).sum(1) / jnp.maximum(count, 1e-20)
    return Members(count, mean, (shares * ((values - mean[:, None]) ** 2 + variances)).sum(1))


def blend(old: Members, new: Members, share: ArrayLike) -> Members:
    """An average of their sufficient statistics, in a form where the scatter stays positive."""
    kept, added = (1 - share) * old.count, share * new.count
    pull, gap = added / jnp.maximum(kept + added, 1e-20), new.mean - old.mean
    scatter = (1 - share) * old.scatter + share * new.scatter + kept * pull * gap**2
    return Members(kept + added, old.mean + pull * gap, scatter)


def posterior(prior: Prior, of: Members, power: ArrayLike = 1.0) -> Components:
    """`power` tempers the members' density, but not their allocation or the prior."""
    count = power * of.count
    mean_count = prior.mean_count + count
    squares = power * of.scatter + prior.mean_count * count / mean_count * of.mean**2
    return Components(
        concentration=prior.concentration + of.count,
        centre=count * of.mean / mean_count,
        mean_count=mean_count,
        shape=prior.shape + count / 2,
        rate=prior.rate + squares / 2,
    )


def tempered(q: Components, power: ArrayLike) -> Components:
    """The whole density raised to a power."""
    concentration, shape = power * (q.concentration - 1) + 1, power * (q.shape - 0.5) + 0.5
    return Components(concentration, q.centre, power * q.mean_count, shape, power * q.rate)


class Expectations(NamedTuple):
    """`divergence` is the KL of all the components and their weights from the prior."""

    log_weights: Float[Any, " k"]
    precision: Float[Any, " k"]
    log_precision: Float[Any, " k"]
    divergence: Float[Any, ""]


def expectations(prior: Prior, q: Components, ceiling: Array | None = None) -> Expectations:
    """Under q. A `ceiling` cuts each precision's gamma distribution off there."""
    if ceiling is None:
        precision, log_precision = q.shape / q.rate, expected_log(q.shape, q.rate)
        of_precision = gamma_divergence(q.shape, q.rate, prior.shape, prior.rate)
    else:
        t = _truncated_gamma.moments(q.shape, q.rate * ceiling)
        at_first = _truncated_gamma.moments(prior.shape, prior.rate * ceiling).log_normaliser
        precision, log_precision = t.mean * ceiling, t.mean_log + jnp.log(ceiling)
        of_precision = (q.shape - prior.shape) * t.mean_log - (q.rate - prior.rate) * precision
        of_precision += at_first - t.log_normaliser
    ratio = prior.mean_count / q.mean_count
    of_mean = (ratio - 1 - jnp.log(ratio) + prior.mean_count * precision * q.centre**2) / 2
    of_weights = dirichlet_divergence(q.concentration, prior.concentration)
    divergence = (of_precision + of_mean).sum() + of_weights
    return Expectations(expected_log_weights(q.concentration), precision, log_precision, divergence)


def expected_log_density(
    q: Components, expected: Expectations, values: Array, variances: ArrayLike = 0.0
) -> Float[Array, "k n"]:
    """E log Normal(value | mean, precision) under q, for each component."""
    squares = expected.precision[:, None] * ((values - q.centre[:, None]) ** 2 + variances)
    return ((expected.log_precision - 1 / q.mean_count) / 2 - LOG_ROOT_TAU)[:, None] - squares / 2


def allocate(log_shares: Float[Array, "k n"], weight: Array) -> tuple[Array, Float[Array, ""]]:
    """The best responsibilities times the rows' weights, and what they add to the ELBO."""
    return weight * jax.nn.softmax(log_shares, 0), (weight * logsumexp(log_shares, 0)).sum()


def random_members(rng: np.random.Generator, subjects: Subjects, slots: int, used: int) -> Members:
    """A start with `used` components, each around a random subject and of a random width."""
    # Spare slots differ a little, or they would share an outlier equally for ever.
    count = np.where(np.arange(slots) < used, len(subjects) / used, 1e-3 * np.arange(slots) / slots)
    places = np.quantile(subjects.means, (np.arange(slots) % used + rng.random(slots)) / used)
    variances = np.median(subjects.variances) + rng.uniform(0.1, 1, slots) ** 2
    return Members(count, places, count * variances)


def draw_mixtures(
    rng: np.random.Generator, prior: Prior, q: Components, ceiling: float | None = None
) -> Mixtures:
    """Slots with no members are left out, since their prior has no moments."""
    q = take(q.concentration > prior.concentration + 0.5, q)
    size = 1, DRAWS, len(q.shape)
    if ceiling is None:
        totals = variances = q.rate / rng.gamma(q.shape, size=size)
    else:
        totals = 1 / (ceiling * _truncated_gamma.draw(rng, q.shape, q.rate * ceiling, DRAWS)[None])
        variances = np.maximum(totals - 1 / ceiling, LEAST_SD**2)
    means = rng.normal(q.centre, np.sqrt(totals / q.mean_count))
    return normalised(rng.gamma(q.concentration, size=size), means, np.sqrt(variances))
