"""y is the curve plus noise, which is normal given its own latent variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxbayes.io._many_rows import quantiles_of_draws
from jaxbayes.models.curves import _noise, _precision
from jaxbayes.models.curves._data import Scaling, Series, choose_scaling
from jaxbayes.models.curves._noise import STUDENT_DEGREES_OF_FREEDOM, Data, traits
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves.likelihoods import _spread
from jaxbayes.models.curves.likelihoods._likelihood import Given, Likelihood, Prediction
from jaxbayes.models.curves.likelihoods._spread import Places, Spread

_NOISE_DRAWS = 2000
# Innovations from further back than this are so many that their sum is taken to be normal.
_REMEMBERED_STEPS = 100


@dataclass(frozen=True)
class Normal(Likelihood):
    """Its own unknowns are a `Spread` if the noise varies, and otherwise None."""

    name: ClassVar[str] = "normal"

    def check(self, series: Series) -> None:
        """Any finite y will do."""

    def linked(self, series: Series) -> Series:
        return series

    def scaling(self, series: Series) -> Scaling:
        return choose_scaling(series, self.noise)

    def needs_float64(self, series: Series) -> bool:
        return _precision.needs_float64(series, self.noise)

    def device_rows(self, series: Series, scaling: Scaling, warmup: int) -> Places | None:
        if not traits(self.noise).varying:
            return None
        periods = np.array(series.periods) / scaling.x_scale
        return _spread.places(scaling.standard_x(series.x), periods)

    def start(self, rows: Places | None) -> Spread | None:
        return None if rows is None else _spread.even(len(rows))

    def update(self, key: Array, given: Given) -> Spread | None:
        return None if given.own is None else _spread.update(key, self.noise, given)

    def weighted(self, given: Given) -> Data:
        if given.own is None:
            return given.data
        return _spread.scaled(given.data, _spread.at_rows(given.rows, given.own.log_scales))

    def log_likelihood(self, given: Given) -> Float[Array, ""]:
        sigma, log_rho = given.parameters.sigma, given.parameters.log_autocorrelation
        data = self.weighted(given)
        return _noise.log_likelihood(self.noise, data, given.residuals, sigma, log_rho)

    def observe(self, own: Spread | None) -> Spread | None:
        return own

    def completed(self, posterior: Posterior, kept: Spread | None, series: Series) -> Posterior:
        if kept is None:
            return posterior
        # The data fix only the product of sigma and the scales, so sigma takes their mean.
        log_scales = np.asarray(kept.log_scales)
        level = log_scales.mean(-1)
        traces = posterior.traces | {
            "sigma": posterior.traces["sigma"] * np.exp(level.sum(-1)),
            "log_noise_scales": log_scales - level[..., None],
        }
        knots = _spread.knots((series.x - series.x[0]) / np.ptp(series.x))
        periods = np.array(series.periods) / np.ptp(series.x)
        return replace(posterior, traces=traces, noise_knots=knots, noise_periods=periods)

    def of_means(self, reduce: Callable[[np.ndarray], np.ndarray], at: Prediction) -> np.ndarray:
        return at.scaling.user_y(reduce(at.curves))

    def noise_size(self, series: Series, scaling: Scaling, posterior: Posterior) -> float:
        known = _known_scale(series, scaling, scaling.standard_x(series.x))
        return posterior.traces["sigma"].mean() * np.median(known)

    def quantiles(self, shares: Sequence[float], at: Prediction) -> np.ndarray:
        rows = np.resize(np.arange(len(at.curves)), max(len(at.curves), _NOISE_DRAWS))
        noise = self.unit_noise(at.posterior, rows) * at.posterior.traces["sigma"].ravel()[rows]
        curves, factors = at.curves.T, at.posterior.noise_scales(at.x).T
        if len(rows) > len(at.curves):
            curves, factors = curves.take(rows, 1), factors.take(rows, 1)
        if at.series.noise_sd is not None:
            factors = factors * _known_scale(at.series, at.scaling, at.x)[:, None]
        return at.scaling.user_y(quantiles_of_draws((curves + noise * factors).T, shares))

    def unit_noise(self, posterior: Posterior, rows: np.ndarray) -> np.ndarray:
        """Of scale 1, for these draws. Evenly spaced quantiles give smooth, repeatable bands."""
        kind, rho = traits(self.noise), None
        if kind.heavy_tailed and kind.autocorrelated and "autocorrelation" in posterior.traces:
            rho = posterior.traces["autocorrelation"].ravel()[rows].astype(float).tobytes()
        return _unit_noise(len(rows), kind.heavy_tailed, rho).copy()


# Every block of points asks for the same noise.
@lru_cache(maxsize=1)
def _unit_noise(size: int, heavy_tailed: bool, autocorrelations: bytes | None) -> np.ndarray:
    rng = np.random.default_rng(0)

    def shares() -> np.ndarray:
        return (rng.permutation(size) + 0.5) / size

    if not heavy_tailed:
        return special.ndtri(shares())
    student = special.stdtrit(STUDENT_DEGREES_OF_FREEDOM, shares())
    if autocorrelations is None:
        return student
    rho, noise = np.frombuffer(autocorrelations), student.std() * special.ndtri(shares())
    for _ in range(_REMEMBERED_STEPS):
        noise = rho * noise + np.sqrt(1 - rho**2) * rng.permutation(student)
    return noise


def _known_scale(series: Series, scaling: Scaling, x: np.ndarray) -> np.ndarray:
    """A known `noise_sd`, standardised and interpolated, or else ones."""
    if series.noise_sd is None:
        return np.ones_like(x)
    return np.interp(x, scaling.standard_x(series.x), series.noise_sd / scaling.y_scale)
