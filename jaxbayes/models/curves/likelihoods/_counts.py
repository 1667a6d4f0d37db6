"""What the likelihoods of counts share: their checks, their surrogate and their bands.

A sweep stands a logistic likelihood in for the true one, and makes that normal by Polya-gamma
augmentation. A Metropolis-Hastings step then accepts or refuses the sweep's moves, so the posterior
is exact. The stand-in is made to fit best near a *pilot* curve, which follows the chain during the
warm-up and is then fixed.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special

from jaxbayes._errors import InputError
from jaxbayes.infer import _polya_gamma
from jaxbayes.infer._polya_gamma import Logistic
from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._noise import Whitener
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._precision import resolution_for
from jaxbayes.models.curves.likelihoods._likelihood import Given, Likelihood, Prediction, Surrogate
from jaxbayes.runtime._buckets import padded_size

PILOT_RATE = 0.05
# Above the first, float32 is too coarse for the stand-in. Above the second, so is float64.
MOST_IN_FLOAT32, LARGEST_COUNT = 1e6, 1e15
_BAND_DRAWS, _GUESSES = 250, 4


class Rows(NamedTuple):
    """Padded as the data are. The curve on the link scale is `linked - scale * residuals`."""

    counts: Float[ArrayLike, " n"]
    trials: Float[ArrayLike, " n"]
    linked: Float[ArrayLike, " n"]
    scale: Float[ArrayLike, ""]
    warmup: Int[ArrayLike, ""]
    usual_precision: Float[ArrayLike, ""] = 0.0


class Own(NamedTuple):
    """The pilot on the link scale, the sweeps so far, and a negative binomial's log r."""

    pilot: Float[ArrayLike, " n"]
    sweeps: Int[ArrayLike, ""]
    log_dispersion: Float[ArrayLike, ""] | None = None


@dataclass(frozen=True)
class Counts(Likelihood):
    """A subclass gives the formulas. On the device, `curve` is on the link scale.

    Attributes:
        wider: The advice for counts that scatter more than it allows.
    """

    wider: ClassVar[str]

    @abstractmethod
    def mean(self, linked: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The inverse link."""

    @abstractmethod
    def link_of(self, counts: Any, trials: Any) -> tuple[Any, Any]:
        """A finite estimate on the link scale, and its precision."""

    @abstractmethod
    def peaks(self, rows: Rows, own: Own) -> Array:
        """Each row's log probability under the curve that suits it best."""

    @abstractmethod
    def misfits(self, rows: Rows, own: Own, curve: Array) -> Array:
        """How far each row's log probability is below that."""

    @abstractmethod
    def stand_in(self, rows: Rows, own: Own, curve: Array) -> Logistic:
        """Only its log odds may depend on `curve`, and they differ from it by a constant."""

    @abstractmethod
    def distribution(self, means: np.ndarray, trials: np.ndarray, traces: dict[str, Any]) -> Any:
        """SciPy's, for means as (draw, point) and traces as (draw, 1)."""

    def check(self, series: Series) -> None:
        for bad, cure in (
            (series.y < 0, "If it marks a missing value, set it to NaN."),
            (series.y != np.round(series.y), "Give the counts themselves, not rates or shares."),
            (series.y > LARGEST_COUNT, "If it marks a missing value, set it to NaN."),
        ):
            if (row := series.first_of(bad)) is not None:
                raise InputError(
                    f"With likelihood={self.name!r}, y must be whole numbers from 0 to "
                    f"{LARGEST_COUNT:g}, but is {series.y[row]:.10g} at {series.row_name(row)}. "
                    f"{cure} For measurements, use likelihood='normal'."
                )

    def linked(self, series: Series) -> Series:
        return replace(series, y=self.link_of(series.y, series.trials_or_ones)[0])

    def scaling(self, series: Series) -> Scaling:
        """The scale is the sd of the linked y. Rare counts hardly vary, so theirs is 1."""
        origin, precision = self.link_of(series.y.sum(), series.trials_or_ones.sum())
        noise = min(np.sqrt(len(series.y) / precision), 1)
        scale = max(np.std(self.linked(series).y), noise)
        return Scaling(float(series.x[0]), float(np.ptp(series.x)), float(origin), float(scale))

    def needs_float64(self, series: Series) -> bool:
        large = max(series.y.max(), series.trials_or_ones.max()) > MOST_IN_FLOAT32
        return bool(large or resolution_for(self.linked(series), self.scaling(series)))

    def device_rows(self, series: Series, scaling: Scaling, warmup: int) -> Rows:
        padding = 0, padded_size(len(series.y)) - len(series.y)
        columns = series.y, series.trials_or_ones, self.linked(series).y
        counts, trials, linked = (np.pad(column, padding, "edge") for column in columns)
        precision = self._usual_precision(series, scaling)
        return Rows(counts, trials, linked, scaling.y_scale, warmup, precision)

    def known_precision(self, rows: Rows) -> ArrayLike:
        return rows.usual_precision

    def start(self, rows: Rows) -> Own:
        return Own(rows.linked, 0)

    def update(self, key: Array, given: Given) -> Own:
        own = given.own
        followed = own.pilot + PILOT_RATE * (curve_of(given, given.residuals) - own.pilot)
        pilot = jnp.where(own.sweeps < given.rows.warmup, followed, own.pilot)
        return own._replace(pilot=pilot, sweeps=own.sweeps + 1)

    def surrogate(self, key: Array, given: Given, whiten: Whitener) -> Surrogate:
        rows, own, observed = given.rows, given.own, given.data.observed
        curve = curve_of(given, given.residuals)
        successes, trials, log_odds = self.stand_in(rows, own, curve)
        power = given.power * observed
        stand_in = Logistic(power * successes, power * trials, log_odds)
        precisions = _polya_gamma.draw_precisions(key, stand_in)
        working = stand_in.excess / jnp.where(precisions > 0, precisions, 1) - log_odds
        misfits = self.misfits(rows, own, curve)

        def log_weight(residuals: Array) -> Array:
            change = rows.scale * (given.residuals - residuals)
            true = given.power * (misfits - self.misfits(rows, own, curve + change))
            each = log_corrections(true, _polya_gamma.log_ratios(stand_in, change))
            total = jnp.where(observed, each, 0).sum()
            # Until the pilot has found the data, the correction would hold the chain back.
            return jnp.where(jnp.isfinite(total) & (2 * own.sweeps <= rows.warmup), 0, total)

        shift = working / rows.scale - given.residuals
        return Surrogate(Whitener(rows.scale * jnp.sqrt(precisions)), shift, log_weight)

    def log_likelihood(self, given: Given) -> Float[Array, ""]:
        return self.log_probabilities(given).sum()

    def log_probabilities(self, given: Given) -> Float[Array, " n"]:
        """Of each row, and 0 on padding."""
        rows, own, curve = given.rows, given.own, curve_of(given, given.residuals)
        each = self.peaks(rows, own) - self.misfits(rows, own, curve)
        return jnp.where(given.data.observed, each, 0)

    def observe(self, own: Own) -> ArrayLike | None:
        return own.log_dispersion

    def completed(self, posterior: Posterior, kept: Any, series: Series) -> Posterior:
        traces = {name: trace for name, trace in posterior.traces.items() if name != "sigma"}
        traces |= {} if kept is None else {"dispersion": np.exp(kept)}
        return replace(posterior, traces=traces)

    def of_means(self, reduce: Callable[[np.ndarray], np.ndarray], at: Prediction) -> np.ndarray:
        return reduce(self.mean(at.scaling.user_y(at.curves), at.trials))

    def noise_size(self, series: Series, scaling: Scaling, posterior: Posterior) -> float:
        return float(self._usual_precision(series, scaling) ** -0.5)

    def fitted(self, at: Prediction, every: int) -> Any:
        """The distribution of a new y under every so many draws, whose curves `at` has."""
        traces = {
            name: trace.reshape(-1, 1)[::every].astype(float)
            for name, trace in at.posterior.traces.items()
            if trace.ndim == 2
        }
        means = self.of_means(lambda means: np.minimum(means, LARGEST_COUNT), at)
        return self.distribution(means, at.trials, traces)

    def quantiles(self, shares: Sequence[float], at: Prediction) -> np.ndarray:
        every = max(len(at.curves) // _BAND_DRAWS, 1)
        at = at._replace(curves=at.curves[::every])
        # A quantile rises with every draw's curve and with the trials, so those of all the points
        # lie between those of their envelope. For near neighbours the two are the same.
        curves, trials = (np.stack([a.min(-1), a.max(-1)], -1) for a in (at.curves, at.trials))
        envelope = self.fitted(at._replace(curves=curves, trials=trials), every)
        ends = np.array([_mixture_quantile(envelope, share) for share in shares])
        if (ends[:, 0] == ends[:, 1]).all():
            return ends[:, :1].repeat(len(at.trials), 1)
        each = self.fitted(at, every)
        return np.array([_mixture_quantile(each, a, *b) for a, b in zip(shares, ends, strict=True)])

    def _usual_precision(self, series: Series, scaling: Scaling) -> float:
        precisions = self.link_of(series.y, series.trials_or_ones)[1]
        return float(np.median(precisions) * scaling.y_scale**2)


def curve_of(given: Given, residuals: Array) -> Array:
    """The curve on the link scale."""
    return given.rows.linked - given.rows.scale * residuals


def log_corrections(true: Array, of_stand_in: Array) -> Array:
    """From the gains of the two log-likelihoods, each row's part in the log acceptance ratio."""
    return true - of_stand_in


def _mixture_quantile(
    each: Any, share: float, least: float = 0, most: float = LARGEST_COUNT
) -> np.ndarray:
    """The least count at which the draws' mean distribution function reaches the share."""
    # Cantelli's inequality brackets each draw's own quantile, and so their mixture's.
    means, sds = each.mean(), np.nan_to_num(each.std())
    below = np.maximum(np.floor((means - sds * np.sqrt(1 / share - 1)).min(0)), least) - 1
    above = np.ceil((means + sds * np.sqrt(share / (1 - share))).max(0))
    above = np.minimum(above, most)
    # The first probes are at and beside a guess, which as a rule settles it.
    probe = _rough_quantile(means, sds, share)
    parameters = np.broadcast_arrays(means, *each.args)[1:]
    for turn in itertools.count():
        if not len(left := np.flatnonzero(above - below > 1)):
            break
        if turn >= _GUESSES:
            # One wild draw can make the bracket very wide, so it is halved in the log.
            probe = np.floor(np.sqrt((below + 2) * (above + 2))) - 2
        middle = np.clip(probe[left], below[left] + 1, above[left] - 1)
        reached = each.dist.cdf(middle, *(a[:, left] for a in parameters)).mean(0) >= share
        above[left[reached]], below[left[~reached]] = middle[reached], middle[~reached]
        probe[left] = np.where(reached, middle - 2**turn, middle + 2**turn)
    return above


def _rough_quantile(means: np.ndarray, sds: np.ndarray, share: float) -> np.ndarray:
    """That of a gamma with the mixture's mean and variance (Wilson and Hilferty 1931)."""
    with np.errstate(all="ignore"):
        mean = means.mean(0)
        spread = np.sqrt((sds**2).mean(0) + means.var(0)) / (3 * mean)
        return np.nan_to_num(np.round(mean * (1 - spread**2 + special.ndtri(share) * spread) ** 3))
