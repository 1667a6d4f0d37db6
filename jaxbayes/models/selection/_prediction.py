"""Means and quantiles at new rows. `x` has the columns that some draw uses, less their means."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxbayes.io._many_rows import quantiles_of_draws
from jaxbayes.models.selection import _likelihoods
from jaxbayes.models.selection._result import Result

_BLOCK_VALUES, _DENSE_WORK = 2**21, 20
# NumPy draws no Poisson count past about 1e18. Far sooner, its noise is too small to show.
_LARGEST_RATE = 1e15


def mean(result: Result, x: np.ndarray) -> np.ndarray:
    """Of y, over the draws."""
    posterior, likelihood = result.posterior, result.settings.likelihood
    if likelihood == "normal":
        return posterior.level.mean() + x @ posterior.mean[posterior.used]
    means = [_likelihoods.mean(likelihood, eta).mean(0) for eta in _linear_predictors(result, x)]
    return np.where(np.isnan(x).any(1), np.nan, np.concatenate(means))


def quantiles(result: Result, x: np.ndarray, shares: list[float], predictive: bool) -> np.ndarray:
    """As (share, row): of the mean, or if `predictive` of a new y."""
    found = [_quantiles(result, eta, shares, predictive) for eta in _linear_predictors(result, x)]
    return np.where(np.isnan(x).any(1), np.nan, np.hstack(found))


def _linear_predictors(result: Result, x: np.ndarray) -> Iterator[np.ndarray]:
    """As (draw, row), for a block of rows at a time. A missing value counts as 0."""
    posterior = result.posterior
    coefficients = posterior.coefficients[:, posterior.used]
    # A dense product is far quicker unless nearly all is 0, and leaves a row's draws together.
    is_dense = coefficients.shape[1] * posterior.sigma.size <= _DENSE_WORK * coefficients.nnz
    dense = coefficients.toarray().T if is_dense else None
    for block in np.array_split(x, len(x) * posterior.sigma.size // _BLOCK_VALUES + 1):
        filled = np.nan_to_num(block)
        eta = coefficients @ filled.T if dense is None else (filled @ dense).T
        eta += posterior.level.reshape(-1, 1)
        yield eta


def _quantiles(
    result: Result, eta: np.ndarray, shares: list[float], predictive: bool
) -> np.ndarray:
    posterior, likelihood = result.posterior, result.settings.likelihood
    # Evenly spaced quantiles of the noise give repeatable bands.
    rng = np.random.default_rng(0)
    uniforms = (rng.permutation(len(eta))[:, None] + 0.5) / len(eta)
    if likelihood == "normal":
        if predictive:
            eta += special.ndtri(uniforms) * posterior.sigma.reshape(-1, 1)
        return quantiles_of_draws(eta, shares)
    means = _likelihoods.mean(likelihood, eta)
    if not predictive:
        return quantiles_of_draws(means, shares)
    if likelihood == "bernoulli":
        return 1.0 * (np.array(shares)[:, None] > 1 - means.mean(0))
    if posterior.dispersion is not None:
        dispersion = posterior.dispersion.reshape(-1, 1)
        means *= special.gammaincinv(dispersion, uniforms) / dispersion
    counts = rng.poisson(np.minimum(means, _LARGEST_RATE))
    ordered = np.sort(np.ascontiguousarray(np.where(means > _LARGEST_RATE, means, counts).T))
    ranks = np.quantile(np.arange(len(eta)), shares, method="inverted_cdf").astype(int)
    return ordered[:, ranks].T
