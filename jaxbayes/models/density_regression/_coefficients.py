"""The joint uncertainty of one fit's parameters, in the user's units.

The variational factors act as if each row's expert were known, so they are too narrow. Louis's
(1982) identity gives the information that is lost by not knowing it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxbayes.models.density_regression._result import Result

# An ascent stops just short of the top, where a flat direction can seem to have no information.
_MOST_LOST = 0.995


class Estimate(NamedTuple):
    """It is `mean + root @ z`, for a standard normal z that all estimates share."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        # By hypot, since squares in extreme units leave float64.
        return np.hypot.reduce(self.root, -1)


class Estimates(NamedTuple):
    """Coefficients are (expert, column), with the intercept first. Gates are against expert 0."""

    experts: Estimate
    gates: Estimate
    log_sds: Estimate


def estimates(result: Result) -> Estimates:
    """Of the best fit."""
    fit, scaling = result.fits[0], result.scaling
    size, width = fit.means.shape
    complete, lost = _information(result)
    shares, vectors = linalg.eigh(lost, complete + 1e-12 * np.diag(np.diag(complete)))
    root = (vectors / np.sqrt(1 - np.clip(shares, 0, _MOST_LOST))).reshape(size, 2 * width + 1, -1)

    restore, used = np.zeros((len(scaling.scales), width)), scaling.used
    restore[0] = np.r_[1, -scaling.origins[used] / scaling.scales[used]]
    restore[1 + used, np.arange(1, width)] = 1 / scaling.scales[used]
    unit, gate_root = scaling.scales[-1], root[:, width:-1]
    means = unit * fit.means @ restore.T
    means[:, 0] += scaling.origins[-1]
    return Estimates(
        Estimate(means, unit * (restore @ root[:, :width])),
        Estimate((fit.gates - fit.gates[0]) @ restore.T, restore @ (gate_root - gate_root[0])),
        Estimate(np.log(unit) + np.log(fit.rates / fit.shapes) / 2, -root[:, -1] / 2),
    )


def _information(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """With the rows' experts known, and the part lost. Each has slopes, gate and log precision."""
    fit, x, y = result.fits[0], result.scaling.design(result.x), result.scaling.standard(result.y)
    predictive, weight = fit.at(x), result.rows / len(y)
    shares = special.softmax(predictive.log_terms(y[:, None])[:, 0], 1)
    gate, precisions = np.exp(predictive.log_weights), fit.shapes / fit.rates
    residuals = (y[:, None] - predictive.locations)[..., None]
    wide = np.broadcast_to(x[:, None], (*shares.shape, x.shape[1]))
    pulls = precisions[:, None] * residuals
    scores = np.concatenate([pulls * wide, wide, (1 - pulls * residuals) / 2], -1)
    gate_scores = np.concatenate([0 * wide, wide, 0 * residuals], -1)

    ridges = [np.diag(ridge) for ridge in result.ridges]
    own = [
        linalg.block_diag(precision * (weight * (share * x.T) @ x + ridges[0]), ridges[1], shape)
        for precision, share, shape in zip(precisions, shares.T, fit.shapes, strict=True)
    ]
    complete = linalg.block_diag(*own) + weight * _covariance(gate_scores, gate)
    return complete, weight * _covariance(scores, shares)


def _covariance(scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Summed over rows, of a vector that holds the scores of one expert, drawn by its share."""
    shared = shares[..., None] * scores
    within = shared.transpose(1, 2, 0) @ scores.transpose(1, 0, 2)
    flat = shared.reshape(len(shared), -1)
    return linalg.block_diag(*within) - flat.T @ flat
