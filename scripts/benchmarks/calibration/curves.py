"""Calibration of the curve sampler on data from its own prior.

The prior is stated for standardised y, so `fit_curve` makes it depend on the data. Here the scaling
is fixed instead, and the private `sample` and `find_warnings` are called as `infer` calls them.
The prior of sigma is nearly improper and cannot be drawn from, so the noise's sd is known.
All else is the default: the kernels, the other priors, and the length of the run.
"""

import numpy as np
from benchmarks.calibration.ranks import Replicate, rank

from jaxbayes.models.curves._batch import _read_options
from jaxbayes.models.curves._checks import find_warnings
from jaxbayes.models.curves._data import Scaling, read_series
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves._settings import choose_prior
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.rjmcmc._run import sample
from jaxbayes.runtime._plans import run_plan

X = np.linspace(0, 1, 60)
NOISE_SD = 1.0
UNSCALED = Scaling(0.0, 1.0, 0.0, 1.0)
KERNELS = resolve_dictionary("kernels")


def draw_curve(prior: Prior, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """A curve at `X`, and its number of features."""
    count = rng.poisson(rng.gamma(prior.rate_shape, 1 / prior.rate_rate))
    chances = rng.dirichlet(np.full(len(KERNELS), prior.kernel_concentration))
    sd = np.sqrt(prior.coefficient_sd.scale / rng.gamma(prior.coefficient_sd.shape))
    curve = np.full(len(X), rng.normal(0, prior.intercept_sd))
    for kernel in rng.choice(len(KERNELS), count, p=chances):
        centre = np.interp(
            rng.random(), np.linspace(0, 1, len(prior.centre_knots)), prior.centre_knots
        )
        width = np.exp(rng.uniform(prior.min_log_width, prior.max_log_width))
        curve += rng.normal(0, sd) * np.asarray(KERNELS[kernel].profile((X - centre) / width))
    return curve, count


def replicate(seed: int) -> Replicate:
    """The ranks of the number of features, and of the curve's middle, mean and roughness."""
    rng = np.random.default_rng(seed)
    settings = _read_options({"method": "rjmcmc", "noise": "gaussian", "seed": seed})
    # With the scaling fixed and the noise known, the default prior does not depend on y.
    prior = choose_prior(read_series(X, X, NOISE_SD), UNSCALED, KERNELS, settings)
    truth, count = draw_curve(prior, rng)
    series = read_series(X, rng.normal(truth, NOISE_SD), NOISE_SD)
    posterior, record = run_plan(sample(series, UNSCALED, KERNELS, settings, None, False))
    curves = np.hstack([part for _, part in posterior.curves(X)])
    quantities = {
        "curve at the middle": lambda curve: curve[..., len(X) // 2],
        "mean of the curve": lambda curve: curve.mean(-1),
        "total variation": lambda curve: np.abs(np.diff(curve)).sum(-1),
    }
    # Rounded, so that flat curves tie in total variation whatever their precision.
    ranks = {
        name: rank(of(truth).round(5), of(curves).round(5), rng) for name, of in quantities.items()
    }
    ranks["number of features"] = rank(count, posterior.traces["n_features"], rng)
    return Replicate(
        ranks, not any(find_warnings(series, UNSCALED, posterior, settings, record, {}))
    )
