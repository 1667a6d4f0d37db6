"""What `fit_curve` returns."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxbayes._errors import InputError, central_shares, check_probability, warn
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._arviz import to_arviz
from jaxbayes.io._columns import read_column
from jaxbayes.io._report import Fit
from jaxbayes.models.curves import _checks, _storage
from jaxbayes.models.curves._noise import STUDENT_DEGREES_OF_FREEDOM
from jaxbayes.models.curves._result import Result
from jaxbayes.models.curves.report._jump_evidence import capped_by_evidence
from jaxbayes.models.curves.report._jumps import find_jumps, least_visible_size
from jaxbayes.models.curves.report._summary import CurveSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# How far past the data, as a share of their range, the curve can be asked for without a warning.
_SAFE_REACH = 0.1
_NOISE_DRAWS = 2000


class CurveFit(Fit):
    """A fitted curve. Get one from `fit_curve` or `load`; the constructor is private.

    Wherever `x_new` is taken, it is one value or a column, of the kind that was fitted (numbers,
    dates or durations). A missing value gives NaN.
    """

    _result: Result
    _min_size: float | None = None

    def __init__(self, result: Result) -> None:
        self._result = result
        self._series, self._scaling = result.series, result.scaling
        self._posterior = result.posterior

    def predict(self, x_new: Any) -> np.ndarray:
        """The posterior mean of the curve."""
        return self._reduce_curves(x_new, lambda curves, _: curves.mean(0))

    def interval(
        self, x_new: Any, prob: float = 0.9, *, predictive: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise equal-tailed (lower, upper) for the curve, or if `predictive` for a new y.

        A known `noise_sd` is interpolated between the fitted rows.
        """
        shares = central_shares(prob)

        def bounds(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
            values = self._with_noise(curves, x) if predictive else curves
            return np.quantile(values, shares, axis=0)

        lower, upper = self._reduce_curves(x_new, bounds)
        return lower, upper

    def curves(self, x_new: Any) -> np.ndarray:
        """The curve of every draw, chain after chain, with shape (draws, points)."""
        return self._reduce_curves(x_new, lambda curves, _: curves)

    def jumps(self, min_probability: float = 0.5, *, min_size: float | None = None) -> pd.DataFrame:
        """The jumps in order of x: location, lower, upper, size, probability.

        `location` is the posterior median, and `lower` to `upper` its 90% interval. These and the
        mean `size` are given that the jump exists. A level must hold for three rows to count.

        Args:
            min_probability: Less likely jumps are left out.
            min_size: So are smaller ones, up or down, in the units of y. None leaves out those too
                small to see beside the curve's smooth changes, and 0 leaves out none.
        """
        check_probability("min_probability", min_probability, closed=True)
        if not (min_size is None or (isinstance(min_size, numbers.Real) and min_size >= 0)):
            raise InputError(f"min_size must be 0 or more, in the units of y; got {min_size!r}.")
        least = self._least_size if min_size is None else min_size
        *_, size, probability = self._jumps.T
        listed = (probability >= min_probability) & (np.abs(size) * self._scaling.y_scale >= least)
        *places, size, probability = self._jumps[listed].T
        location, lower, upper = (
            self._series.x_unit.restore(self._scaling.user_x(place)) for place in places
        )
        return pd.DataFrame(
            {
                "location": location,
                "lower": lower,
                "upper": upper,
                "size": size * self._scaling.y_scale,
                "probability": probability,
            }
        )

    def features(self) -> pd.DataFrame:
        """Every feature of every draw: chain, draw, kernel, centre, width, coefficient."""
        posterior, scaling, unit = self._posterior, self._scaling, self._series.x_unit
        each = posterior.features
        chain, draw = np.divmod(posterior.owners(), posterior.traces["n_features"].shape[1])
        names = [kernel.name for kernel in posterior.kernels]
        return pd.DataFrame(
            {
                "chain": chain,
                "draw": draw,
                "kernel": pd.Categorical.from_codes(each.kernel, names),
                "centre": unit.restore(scaling.user_x(np.asarray(each.centre))),
                "width": unit.restore_lengths(
                    scaling.x_scale * np.exp(each.log_width.astype(float))
                ),
                "coefficient": scaling.y_scale * each.coefficient.astype(float),
            }
        )

    def diagnostics(self) -> pd.DataFrame:
        """Mean, sd, rank R-hat and bulk ESS of what keeps its meaning as features come and go.

        A variational fit has no chains, so its R-hat and ESS are NaN.
        """
        table = _checks.convergence_of(self._series, self._scaling, self._posterior)
        variational = self._result.settings.method == "variational"
        return table.assign(r_hat=np.nan, ess=np.nan) if variational else table

    def restart_traces(self) -> pd.DataFrame:
        """Each restart at each level of annealing. It has no rows if nothing was annealed.

        The columns are restart, level, temperature, elbo, n_features and sigma. With a known
        `noise_sd`, sigma is NaN.
        """
        names = "temperature", "elbo", "n_features", "sigma"
        traces = self._result.restarts or dict.fromkeys(names, np.zeros((0, 0)))
        restart, level = np.indices(traces["elbo"].shape).reshape(2, -1)
        table = pd.DataFrame({name: traces[name].ravel() for name in names})
        scale = self._scaling.y_scale or 1.0
        return table.assign(
            restart=restart,
            level=level,
            elbo=table["elbo"].astype(float) - len(self._series.y) * np.log(scale),
            sigma=table["sigma"].astype(float) * scale if self._series.noise_sd is None else np.nan,
        )[["restart", "level", *names]]

    def summary(self) -> CurveSummary:
        """A dict that `json` can write, and that prints as a short report."""
        jumps = self.jumps()
        summary = summarise(self._result, jumps, self.diagnostics(), self.restart_traces())
        summary.update(
            min_size=self._least_size, smaller_jumps=len(self.jumps(min_size=0)) - len(jumps)
        )
        return summary

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the data, the mean, the 90% bands and the jumps, and return the figure."""
        from jaxbayes.models.curves.report._plot import plot_curve, plotted_x

        x = plotted_x(self._series)
        bands = self.interval(x), self.interval(x, predictive=True)
        return plot_curve(self._result, x, self.predict(x), *bands, self.jumps(), ax)

    def to_arviz(self) -> Any:
        """The traces and the curve at the probe points, in the installed ArviZ's container."""
        parts = self._series, self._scaling, self._posterior
        posterior = _checks.user_traces(*parts)
        probes, posterior["curve"] = _checks.probe_curves(*parts)
        # ArviZ reserves the name log_likelihood for pointwise values.
        if "log_likelihood" in posterior:
            posterior["total_log_likelihood"] = posterior.pop("log_likelihood")
        restore = self._series.x_unit.restore
        return to_arviz(
            {"posterior": posterior, "observed_data": {"y": self._series.y}},
            dims={"curve": ["probe"], "kernel_probabilities": ["kernel"], "y": ["x"]},
            coords={
                "probe": restore(probes),
                "kernel": [kernel.name for kernel in self._posterior.kernels],
                "x": restore(self._series.x),
            },
        )

    def save(self, path: PathLike) -> None:
        """Write the fit for `jaxbayes.load`. A failed write leaves an earlier file as it was."""
        write_archive(path, *_storage.pack(self._result))

    def _with_min_size(self, min_size: float | None) -> "CurveFit":
        """The same fit, whose jumps, summary and plot all take this as the default."""
        fit = CurveFit(self._result)
        fit._min_size = min_size
        return fit

    @cached_property
    def _jumps(self) -> np.ndarray:
        x = self._scaling.standard_x(self._series.x)
        sigma = self._posterior.traces["sigma"].mean() * np.median(self._noise_scale(x))
        jumps = find_jumps(self._posterior, x, sigma)
        variational = self._result.settings.method == "variational"
        return capped_by_evidence(jumps, self._result) if variational and len(jumps) else jumps

    @cached_property
    def _least_size(self) -> float:
        """In the units of y."""
        if self._min_size is not None or not len(self._jumps):
            return self._min_size or 0.0
        x, y = self._scaling.standard_x(self._series.x), self._scaling.standard_y(self._series.y)
        return self._scaling.y_scale * least_visible_size(self._posterior, x, y, self._jumps)

    def _reduce_curves(
        self, x_new: Any, reduce: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Apply `reduce(curves, x)` to standardised blocks, and restore the units of y."""
        x = self._scaling.standard_x(read_column("x_new", x_new, self._series.x_unit)[0])
        if (np.abs(x - 0.5) > 0.5 + _SAFE_REACH).any():
            warn(
                "x_new reaches well outside the fitted data. The model puts no new features "
                "there, so it levels off and its bands are too narrow."
            )
        # Far enough out, z squared would leave float32.
        known = np.clip(np.nan_to_num(x), -1e6, 1e6) if len(x) else np.zeros(1)
        blocks = [reduce(curves, points) for points, curves in self._posterior.curves(known)]
        values = self._scaling.user_y(np.concatenate(blocks, axis=-1)[..., : len(x)])
        values = np.where(np.isnan(x), np.nan, values)
        return values[..., 0][()] if np.ndim(x_new) == 0 else values

    def _with_noise(self, curves: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Add evenly spaced quantiles of the noise, which gives smooth and repeatable bands."""
        rows = np.resize(np.arange(len(curves)), max(len(curves), _NOISE_DRAWS))
        shares = (np.random.default_rng(0).permutation(len(rows)) + 0.5) / len(rows)
        student = self._result.settings.noise == "student"
        z = (
            special.stdtrit(STUDENT_DEGREES_OF_FREEDOM, shares)
            if student
            else special.ndtri(shares)
        )
        noise = z * self._posterior.traces["sigma"].ravel()[rows]
        return curves[rows] + noise[:, None] * self._noise_scale(x)

    def _noise_scale(self, x: np.ndarray) -> np.ndarray:
        series, scaling = self._series, self._scaling
        if series.noise_sd is None:
            return np.ones_like(x)
        return np.interp(x, scaling.standard_x(series.x), series.noise_sd / scaling.y_scale)
