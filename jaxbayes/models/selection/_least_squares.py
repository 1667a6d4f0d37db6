"""Looks by least squares for a model that a fit has missed.

Columns that are nearly collinear can explain y together, by huge effects that cancel, and nothing
apart. A sampler that adds one column at a time does not find them. Backward elimination does.
"""

import numpy as np
from scipy import linalg, special

from jaxbayes.models.selection._evidence import importance_sample
from jaxbayes.models.selection._model import Design
from jaxbayes.models.selection._settings import Inferred, Missed

# The cost grows as the cube of the number of columns.
MOST_COLUMNS = 1000
# The log-likelihood that a model must gain, and the log odds below which it does not matter.
_LEAST_GAIN, _LEAST_LOG_ODDS = 10.0, -3.0
_SPARE_ROWS, _DRAWS_COMPARED, _POINTS = 5, 8, 256
# As a share of the rows. It keeps exactly collinear columns apart.
_RIDGE = 1e-13


def missed_model(design: Design, inferred: Inferred, most: int) -> Missed | None:
    """One of at most `most` columns that fits far better than the draws, and is about as likely."""
    p, freedom = design.candidates, design.freedom
    if p > min(MOST_COLUMNS, freedom - _SPARE_ROWS):
        return None

    def gain(sigma: float) -> float:
        return freedom * np.log(np.median(inferred.sigma) / sigma)

    # By chance alone, the full model's estimate of the noise gains about the root of p.
    if gain(_regress(design, np.arange(p))[2]) < _LEAST_GAIN / 2 + np.sqrt(p):
        return None
    columns = _eliminate(design)
    if not 0 < len(columns) <= most:
        return None
    coefficients, _, sigma = _regress(design, columns)
    if gain(sigma) < _LEAST_GAIN:
        return None
    rng, draws, sigmas = np.random.default_rng(0), inferred.coefficients, inferred.sigma.ravel()
    found = max(
        _log_posterior(rng, design, draws[[i]].indices, draws[[i]].data / sigmas[i])
        for i in rng.integers(len(sigmas), size=_DRAWS_COMPARED)
    )
    log_odds = _log_posterior(rng, design, columns, coefficients / sigma) - found
    missed = Missed(columns, coefficients / sigma, sigma, log_odds)
    return missed if log_odds > _LEAST_LOG_ODDS else None


def _regress(design: Design, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, the root of the inverse of X'X, and the noise sd."""
    values, identity = design.columns[columns], np.eye(len(columns))
    gram = values @ values.T + _RIDGE * design.freedom * identity
    root = linalg.solve_triangular(linalg.cholesky(gram, lower=True), identity, lower=True)
    coefficients = root @ (values @ design.y) @ root
    misfit = np.sum((design.y - coefficients @ values) ** 2) + design.least_misfit
    return coefficients, root, float(np.sqrt(misfit / (design.freedom - len(columns))))


def _eliminate(design: Design) -> np.ndarray:
    """From the full model, drop the least useful column until each earns its prior's price."""
    columns = np.arange(design.candidates)
    coefficients, root, sigma = _regress(design, columns)
    covariance, price = root.T @ root, np.log(design.freedom) + 2 * np.log(design.candidates)
    while len(columns):
        losses = coefficients**2 / np.diag(covariance)
        if losses[weakest := losses.argmin()] > price * sigma**2:
            break
        rest = np.arange(len(columns)) != weakest
        along = covariance[weakest, rest] / covariance[weakest, weakest]
        coefficients = coefficients[rest] - coefficients[weakest] * along
        covariance = covariance[rest][:, rest] - np.outer(along, covariance[weakest, rest])
        columns = columns[rest]
    return columns


def _log_posterior(
    rng: np.random.Generator, design: Design, columns: np.ndarray, effects: np.ndarray
) -> float:
    """Of one model, up to a constant, in the mode that has effects of about this size."""
    start = 1 / (design.scale**2 + effects**2)
    log_weights = importance_sample(rng, design, columns[None], _POINTS, [start])[0]
    return float(special.logsumexp(log_weights))
