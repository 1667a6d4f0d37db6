"""Reasons to doubt a fit: runs that disagree, a full array, or noise that the model misses."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._prior import SMALLEST_SIGMA
from jaxbayes.models.curves._settings import Settings
from jaxbayes.models.curves.variational._search import most_features
from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning

PROBE_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_RESIDUAL_DRAWS = 100
# About what a sigma that is a fifth too large costs.
MAX_ELBO_GAP_PER_ROW = 0.2


def user_traces(series: Series, scaling: Scaling, posterior: Posterior) -> dict[str, np.ndarray]:
    """The traces in the user's units. With known noise there is no sigma."""
    traces = dict(posterior.traces)
    traces["intercept"] = scaling.user_y(traces["intercept"])
    for name in {"sigma", "coefficient_sd"} & set(traces):
        traces[name] = scaling.y_scale * traces[name].astype(np.float64)
    if "log_likelihood" in traces:
        log_jacobian = len(series.y) * np.log(scaling.y_scale)
        traces["log_likelihood"] = traces["log_likelihood"].astype(np.float64) - log_jacobian
    if series.noise_sd is not None:
        del traces["sigma"]
    return traces


def probe_curves(
    series: Series, scaling: Scaling, posterior: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """A few rows' x, and the curve there with shape (chain, draw, probe), in the user's units."""
    probes = np.quantile(series.x, PROBE_QUANTILES, method="nearest")
    _, curves = next(posterior.curves(scaling.standard_x(probes)))
    return probes, scaling.user_y(curves).reshape(*posterior.traces["n_features"].shape, -1)


def convergence_of(series: Series, scaling: Scaling, posterior: Posterior) -> pd.DataFrame:
    """R-hat and ESS of quantities that mean the same whatever the number of features."""
    traces = user_traces(series, scaling, posterior)
    names = "n_features", "sigma", "autocorrelation", "log_likelihood"
    watched = {name: traces[name] for name in names if name in traces}
    curves = probe_curves(series, scaling, posterior)[1]
    watched |= {f"curve at {q:.0%}": curves[..., i] for i, q in enumerate(PROBE_QUANTILES)}
    return convergence_table(watched)


def find_warnings(
    series: Series,
    scaling: Scaling,
    posterior: Posterior,
    settings: Settings,
    record: Mapping[str, Any],
    restarts: Mapping[str, np.ndarray],
) -> Iterator[str]:
    """A sentence on each reason to doubt the fit, with its cure."""
    longer = f"Run for longer with a larger `thin`; this run had {record['thin']}."
    if settings.method == "variational":
        yield from _restart_warnings(restarts, len(series.y), longer)
    elif warning := convergence_warning(convergence_of(series, scaling, posterior)):
        yield f"{warning} {longer}"
    if record["overflows"]:
        yield (
            f"The curve reached its limit of {record['capacity']} features, so it may be too "
            "smooth. Raise `max_features`."
        )
    yield from _noise_warnings(series, scaling, posterior, settings.noise)


def _restart_warnings(restarts: Mapping[str, np.ndarray], rows: int, longer: str) -> Iterator[str]:
    """For restarts that disagree, or that use every feature they are allowed."""
    elbos, counts = restarts["elbo"][:, -1], restarts["n_features"][:, -1]
    gap = elbos.max() - np.median(elbos)
    if gap > max(MAX_ELBO_GAP_PER_ROW * rows, 10):
        yield f"The restarts disagree: half have an ELBO {gap:.0f} or more below the best. {longer}"
    if np.median(counts) >= most_features(rows):
        yield (
            f"The variational method allows one feature for every four rows, and this curve has "
            f"all {most_features(rows)}, so it may be too smooth. Use method='rjmcmc'."
        )


def _noise_warnings(
    series: Series, scaling: Scaling, posterior: Posterior, noise: str
) -> Iterator[str]:
    """A departure must be both beyond chance and large enough to matter."""
    y, rows = scaling.standard_y(series.y), len(series.y)
    every = max(posterior.size // _RESIDUAL_DRAWS, 1)
    curves = np.hstack([part for _, part in posterior.curves(scaling.standard_x(series.x), every)])
    weights = 1 if series.noise_sd is None else scaling.y_scale / series.noise_sd
    # Single draws, because the mean curve has fitted some noise and leaves residuals too white.
    residuals = (y - curves) * weights
    variance = np.mean(residuals**2)
    if np.sqrt(variance) < 3 * SMALLEST_SIGMA:
        return  # The data have no noise to speak of, and rounding error is not worth a warning.
    # Outliers would hide the correlation of the rest.
    limit = 5 * np.quantile(np.abs(residuals), 0.7)
    bulk = np.clip(residuals, -limit, limit)
    autocorrelation = np.mean(bulk[:, 1:] * bulk[:, :-1]) / np.mean(bulk**2)
    kurtosis = _excess_kurtosis((y - _without_spikes(curves.mean(0))) * weights)
    # Each feature has three parameters, and so leaves the residuals less room to vary by chance.
    features = posterior.traces["n_features"].mean()
    freedom = max(1 - 3 * features / rows, 0.5)

    if noise != "student" and kurtosis > max(1.0, 6 * np.sqrt(24 / rows)):
        yield (
            f"The residuals are heavy-tailed (excess kurtosis {kurtosis:.1f}, counting lone "
            "spikes), so jumps may be overcounted. Unless the spikes are real peaks, use "
            "noise='student'."
        )
    if noise != "ar1" and autocorrelation > max(0.1, 2.6 * freedom / np.sqrt(rows)):
        yield (
            f"The residuals are autocorrelated ({autocorrelation:.2f} at lag 1), so drift may be "
            "taken for features and jumps overcounted. Try noise='ar1'."
        )
    if series.noise_sd is None:
        return
    spread = np.sqrt(variance)
    cure = "so jumps may be overcounted. Check noise_sd, or leave it out to have it estimated."
    if noise == "gaussian" and spread > 1.05 + 2 * freedom / np.sqrt(rows):
        yield f"The residuals are {spread:.2f} times as large as noise_sd says, {cure}"
    # Where noise_sd is far too small, features take up the excess and the residuals look right.
    elif features > max(rows / 4, 10):
        yield f"It takes {features:.0f} features to fit {rows} rows within noise_sd, {cure}"


def _without_spikes(curve: np.ndarray) -> np.ndarray:
    """Level the lone points that stand far from four close neighbours: outliers given a feature."""
    neighbours = np.delete(sliding_window_view(np.pad(curve, 2, mode="reflect"), 5), 2, axis=1)
    level = np.median(neighbours, axis=1)
    return np.where(np.abs(curve - level) > 3 * np.ptp(neighbours, axis=1), level, curve)


def _excess_kurtosis(values: np.ndarray) -> float:
    squares = (values - values.mean()) ** 2
    return float(np.mean(squares**2) / np.mean(squares) ** 2 - 3) if squares.any() else 0.0
