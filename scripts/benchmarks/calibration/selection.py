"""One replicate of simulation-based calibration for `select_variables`, by its default method.

The priors of the intercept and of sigma are improper, so neither can be drawn. But they are the
invariant priors of a location and a scale, and the rest of the prior is on coefficients over sigma.
The ranks are therefore uniform at any fixed intercept and sigma. The columns are standardised
before y is drawn, so the fit's own standardising leaves the prior as it is.
"""

import warnings

import numpy as np
from benchmarks.calibration.ranks import Replicate, rank
from scipy import stats

import jaxbayes as jb

ROWS, COLUMNS, CORRELATION = 40, 8, 0.5
INTERCEPT, SIGMA = 0.0, 1.0


def replicate(seed: int) -> Replicate:
    """The ranks of the model's size, sigma, one coefficient, and the mean at one row."""
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(ROWS, 1)), rng.normal(size=(ROWS, COLUMNS))
    x = stats.zscore(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own)
    included = rng.random(COLUMNS) < rng.beta(1, COLUMNS)
    coefficients = included * rng.laplace(0, SIGMA / rng.gamma(1), COLUMNS)
    y = rng.normal(INTERCEPT + x @ coefficients, SIGMA)
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
        fit = jb.select_variables(x, y, seed=seed)

    posterior = fit._result.posterior
    draws = posterior.coefficients.toarray()
    pairs = {
        "number of columns": (included.sum(), np.count_nonzero(draws, 1)),
        "sigma": (SIGMA, posterior.sigma),
        "first coefficient": (coefficients[0], draws[:, 0]),
        "mean at the first row": (
            INTERCEPT + x[0] @ coefficients,
            posterior.intercepts().ravel() + draws @ x[0],
        ),
    }
    return Replicate({name: rank(*pair, rng) for name, pair in pairs.items()}, fit.converged)
