"""The predictive distribution at the user's rows, a block at a time, in the user's units."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxbayes._errors import InputError
from jaxbayes.io._many_rows import distinct_rows
from jaxbayes.models.density_regression._means import NODES, Students, means_of
from jaxbayes.models.density_regression._predictive import Predictive, averaged
from jaxbayes.models.density_regression._result import Result
from jaxbayes.models.density_regression._support import jitter

_BLOCK_VALUES = 2**20
_LEAST_LOG_WEIGHT = -30


def log_pdf(result: Result, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of y's values, as (row, point). A count or a censored zero gives its log probability."""
    return over_rows(result, x, y, lambda p, at: special.logsumexp(log_terms(result, p, at), -1))


def log_terms(result: Result, predictive: Predictive, y: np.ndarray) -> np.ndarray:
    """Each expert's part of `log_pdf`, as (row, point, expert)."""
    link, scaling = result.link, result.scaling
    terms = np.full((*y.shape, len(predictive.freedom)), -np.inf)
    if (dense := link.has_density(y)).any():
        at = np.where(dense, y, 1)
        jacobian = np.where(dense, np.log(link.slope(at)) - np.log(scaling.scales[-1]), -np.inf)
        terms = predictive.log_terms(scaling.standard(link.latent(at))) + jacobian[..., None]
    if (discrete := link.has_mass(y)).any():
        rows = np.nonzero(discrete)[0]
        ends = (scaling.standard(end)[:, None] for end in link.cell(y[discrete]))
        terms[discrete] = predictive.only(rows).log_mass_terms(*ends)[:, 0]
    return terms


def cdf(result: Result, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At y's values, as (row, point)."""
    return latent_cdf(result, x, result.link.upper_end(y))


def latent_cdf(result: Result, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
    """At values of the link's latent variable, as (row, point)."""
    return over_rows(result, x, result.scaling.standard(latent), Predictive.cdf)


def uniform_scores(result: Result, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The cdf at each row's own y, or a random point of its step (Dunn and Smyth 1996)."""
    scores, steps = cdf(result, x, y[:, None])[:, 0], result.link.has_mass(y)
    masses = np.exp(log_pdf(result, x[steps], y[steps, None])[:, 0])
    scores[steps] -= jitter(len(masses)) * masses
    return np.maximum(scores, 0)


def observed(result: Result, standard: np.ndarray) -> np.ndarray:
    """The y that each standardised latent value gives."""
    return result.link.observed(result.scaling.restored(standard))


def mean(result: Result, x: np.ndarray) -> np.ndarray:
    """Of y in each row."""
    if result.link.support == "real":
        return latent_mean(result, x)

    def of_block(predictive: Predictive, _: np.ndarray) -> np.ndarray:
        weights = np.exp(predictive.log_weights)
        return (weights * expert_means(result, predictive)).sum(1, keepdims=True)

    distinct, places = distinct_rows(list(x.T))
    # The quadrature holds several arrays of nodes at once.
    return over_rows(result, x[distinct], np.array(0.0), of_block, 8 * NODES)[places]


def latent_mean(result: Result, x: np.ndarray) -> np.ndarray:
    """Of the link's latent variable in each row."""
    return result.scaling.restored(over_rows(result, x, np.array(0.0), lambda p, _: p.mean()))


def expert_means(result: Result, predictive: Predictive) -> np.ndarray:
    """Of y, as (row, expert). With a log link, an expert with no real chance in a row gives 0."""
    locations = result.scaling.restored(predictive.locations)
    if result.link.support == "real":
        return locations
    means, at = np.zeros_like(locations), np.nonzero(predictive.log_weights > _LEAST_LOG_WEIGHT)
    scales = result.scaling.scales[-1] * predictive.scales[at]
    means[at] = means_of(result.link, Students(locations[at], scales, predictive.freedom[at[1]]))
    return means


def over_rows(
    result: Result,
    x: np.ndarray,
    points: np.ndarray,
    function: Callable[[Predictive, np.ndarray], np.ndarray],
    work: int = 1,
) -> np.ndarray:
    """`function` sees a block of complete rows, and points with no NaN, at a time.

    It may hold `work` values for each row, point and expert.
    """
    if points.ndim > 2 or (points.ndim == 2 and len(points) not in (1, len(x))):
        raise InputError(
            f"The points have shape {points.shape}. Give one number, one list, or a table with "
            f"a row for each of X_new's {len(x)}."
        )
    table = np.broadcast_to(points, (len(x), points.shape[-1] if points.ndim else 1))
    results, fits = np.full(table.shape, np.nan), result.fits
    complete = np.flatnonzero(~np.isnan(x).any(1, where=result.scaling.scales[:-1] > 0))
    per_row = sum(len(fit.rates) for fit in fits) * (work * table.shape[1] + x.shape[1])
    step = _BLOCK_VALUES // per_row + 1
    for first in range(0, len(complete) * (table.size > 0), step):
        rows = complete[first : first + step]
        predictive = averaged(fits, result.weights, result.scaling.design(x[rows]))
        missing = np.isnan(at := table[rows])
        results[rows] = np.where(missing, np.nan, function(predictive, np.where(missing, 0, at)))
    return results if points.ndim else results[:, 0]
