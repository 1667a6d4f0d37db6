"""The posterior predictive check of Chang (2018), section 5.2.3."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution.data._subjects import Subjects

_MOST_SUBJECTS = 5000


class PredictiveCheck(NamedTuple):
    """For each draw, -2 log-likelihood of the subjects' means and of means simulated from it.

    `p_value` is the share of draws in which the simulated ones fit no better.
    """

    p_value: float
    observed: np.ndarray
    replicated: np.ndarray


def predictive_check(
    subjects: Subjects, density: Mixtures, noise: Noise, scale: float, draws: int, seed: int
) -> PredictiveCheck:
    """Simulate measurements from each of some draws, and score both sets under it."""
    rng, each = np.random.default_rng(seed), density.by_draw()
    subjects = subjects.at_most(_MOST_SUBJECTS, rng)

    def deviance(drawn: Mixtures, means: np.ndarray) -> float:
        variances = (subjects.variances * noise.factor(means) ** 2)[:, None] + drawn.sds**2
        terms = -((means[:, None] - drawn.means) ** 2 / variances + np.log(variances)) / 2
        fits = special.logsumexp(terms, 1, drawn.weights) - LOG_ROOT_TAU - np.log(scale)
        return -2 * float(fits.sum())

    pairs = []
    for index in rng.integers(len(each.weights), size=draws):
        drawn = Mixtures(*(a[index] for a in each))
        x = drawn.draw(rng, len(subjects))[subjects.owners]
        y = x + subjects.row_sds * noise.factor(x) * noise.draw(rng, len(x))
        pairs.append([deviance(drawn, subjects.means), deviance(drawn, subjects.average(y))])
    observed, replicated = np.transpose(pairs)
    return PredictiveCheck(float(np.mean(replicated >= observed)), observed, replicated)
