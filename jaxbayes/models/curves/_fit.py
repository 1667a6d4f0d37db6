"""What `fit_curve` returns."""

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, central_shares, check_probability
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._arviz import to_arviz
from jaxbayes.io._columns import read_column
from jaxbayes.io._many_rows import distinct_rows, quantiles_of_draws
from jaxbayes.io._report import Fit
from jaxbayes.models.curves import _checks, _storage
from jaxbayes.models.curves._new_rows import NewRows, as_fitted, read_new_rows
from jaxbayes.models.curves._result import Result
from jaxbayes.models.curves.likelihoods._likelihood import Likelihood, Prediction
from jaxbayes.models.curves.report._jump_evidence import capped_by_evidence
from jaxbayes.models.curves.report._jumps import find_jumps, least_visible_size
from jaxbayes.models.curves.report._summary import CurveSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Reduces the draws of the curve at some points to values in the user's units.
Statistic = Callable[[Prediction], np.ndarray]


class CurveFit(Fit):
    """A fitted curve. Get one from `fit_curve` or `load`; the constructor is private.

    Wherever `x_new` is taken, it is one value or a column, of the kind that was fitted (numbers,
    dates or durations). A missing value gives NaN. `covariates`, and a binomial's `trials`, have a
    row for each value or one for them all. Left out, they are those of the fitted row at that x.
    Between fitted rows they are then interpolated, with a warning.
    """

    _result: Result
    _min_size: float | None = None

    def __init__(self, result: Result) -> None:
        self._result = result
        self._series, self._scaling = result.series, result.scaling
        self._posterior = result.posterior

    def predict(self, x_new: Any, *, covariates: Any = None, trials: Any = None) -> np.ndarray:
        """The posterior mean of the curve, on the scale of y."""
        return self._at(x_new, covariates, trials, self._mean)

    def interval(
        self,
        x_new: Any,
        prob: float = 0.9,
        *,
        predictive: bool = False,
        covariates: Any = None,
        trials: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise equal-tailed (lower, upper) for the curve, or if `predictive` for a new y.

        A known `noise_sd` is interpolated between the fitted rows. Bounds on a new count are whole.
        """
        bounds = self._bounds(central_shares(prob), predictive=predictive)
        lower, upper = self._at(x_new, covariates, trials, bounds)
        return lower, upper

    def curves(self, x_new: Any, *, covariates: Any = None, trials: Any = None) -> np.ndarray:
        """The curve of every draw, chain after chain, with shape (draws, points)."""
        every = partial(self._likelihood.of_means, lambda means: means)
        return self._at(x_new, covariates, trials, every)

    def components(self, x_new: Any, *, covariates: Any = None) -> pd.DataFrame:
        """The posterior mean of each part of the curve: trend, season and covariates.

        They add up to `predict`, or for counts to the log of the mean or the log odds. The trend
        holds the level. The season averages 0 over a period, and the covariates over the fitted
        rows. A part that the fit lacks is 0.
        """
        rows = read_new_rows(self._series, self._scaling, x_new, covariates, trials=1)
        table = self._components(rows)
        return table.set_axis(x_new.index) if isinstance(x_new, pd.Series) else table

    def jumps(self, min_probability: float = 0.5, *, min_size: float | None = None) -> pd.DataFrame:
        """The jumps in order of x: location, lower, upper, size, probability.

        `location` is the posterior median, and `lower` to `upper` its 90% interval. These and the
        mean `size` are given that the jump exists. A level must hold for three rows to count.
        Jumps are the trend's, so for counts a size is a change in the log of the mean or the log
        odds.

        Args:
            min_probability: Less likely jumps are left out.
            min_size: So are smaller ones, up or down, in the units of `size`. None leaves out those
                too small to see beside the curve's smooth changes, and 0 leaves out none.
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
        """Draw the data, the mean, the 90% bands and the jumps, and return the figure.

        A fit with a season or covariates also has its trend drawn, and unless `ax` is given a
        panel for each of its `components`.
        """
        return self._plot(ax, panels=ax is None)

    def to_arviz(self) -> Any:
        """The traces and the trend at the probe points, in the installed ArviZ's container."""
        parts = self._series, self._scaling, self._posterior
        posterior = _checks.user_traces(*parts)
        probes, posterior["curve"] = _checks.probe_curves(*parts)
        # ArviZ reserves the name log_likelihood for pointwise values.
        if "log_likelihood" in posterior:
            posterior["total_log_likelihood"] = posterior.pop("log_likelihood")
        restore = self._series.x_unit.restore
        dims = {"curve": ["probe"], "kernel_probabilities": ["kernel"], "y": ["x"]}
        coords = {
            "probe": restore(probes),
            "kernel": [kernel.name for kernel in self._posterior.kernels],
            "x": restore(self._series.x),
        }
        if "covariates" in posterior and self._series.encoding:
            dims["covariates"], coords["covariate"] = ["covariate"], self._series.encoding.names
        groups = {"posterior": posterior, "observed_data": {"y": self._series.y}}
        return to_arviz(groups, dims=dims, coords=coords)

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
        sigma = self._likelihood.noise_size(self._series, self._scaling, self._posterior)
        jumps = find_jumps(self._posterior, x, sigma)
        variational = self._result.settings.method == "variational"
        return capped_by_evidence(jumps, self._result) if variational and len(jumps) else jumps

    @cached_property
    def _least_size(self) -> float:
        """In the units of y."""
        if self._min_size is not None or not len(self._jumps):
            return self._min_size or 0.0
        linked = self._likelihood.linked(self._series)
        x, y = self._scaling.standard_x(linked.x), self._scaling.standard_y(linked.y)
        return self._scaling.y_scale * least_visible_size(self._posterior, x, y, self._jumps)

    @property
    def _likelihood(self) -> Likelihood:
        return self._result.settings.likelihood_model

    def _mean(self, at: Prediction) -> np.ndarray:
        return self._likelihood.of_means(lambda means: means.mean(0), at)

    def _bounds(self, shares: Sequence[float], *, predictive: bool) -> Statistic:
        if predictive:
            return partial(self._likelihood.quantiles, shares)
        return partial(self._likelihood.of_means, partial(quantiles_of_draws, shares=shares))

    def _mean_and_bounds(self, shares: Sequence[float], at: Prediction) -> np.ndarray:
        """The mean, the curve's quantiles, and then those of a new y."""
        bounds = (self._bounds(shares, predictive=each)(at) for each in (False, True))
        return np.vstack([self._mean(at), *bounds])

    def _mean_and_intervals(
        self, x_new: Any, prob: float, *, covariates: Any = None, trials: Any = None
    ) -> np.ndarray:
        """`predict` and both kinds of `interval` as five rows, with the curves computed once."""
        statistic = partial(self._mean_and_bounds, central_shares(prob))
        return self._at(x_new, covariates, trials, statistic)

    def _at(self, x_new: Any, covariates: Any, trials: Any, statistic: Statistic) -> np.ndarray:
        """A statistic of the curves at the user's rows. One x gives no axis of points."""
        if trials is not None and not self._likelihood.takes_trials:
            raise InputError("Only a binomial fit has trials. Leave out `trials`.")
        rows = read_new_rows(self._series, self._scaling, x_new, covariates, trials)
        values = self._reduce_curves(rows, statistic)
        return values[..., 0][()] if np.ndim(x_new) == 0 else values

    def _reduce_curves(self, rows: NewRows, statistic: Statistic, terms: bool = True) -> np.ndarray:
        """Apply a statistic to blocks of the curves, or without `terms` of the trends."""
        posterior, filled, blocks, first = self._posterior, rows.filled(), [], 0
        distinct, places = distinct_rows([filled.x, filled.trials, *filled.covariates.T])
        for x, curves in posterior.curves(filled.x[distinct]):
            part, first = distinct[first : first + len(x)], first + len(x)
            if terms and self._series.has_terms:
                curves += posterior.seasons(x)
                curves += posterior.effects(filled.covariates[part])
            fit = self._series, self._scaling, posterior
            blocks.append(statistic(Prediction(*fit, x, filled.trials[part], curves)))
        values = np.concatenate(blocks, axis=-1, dtype=float).take(places[: len(rows.x)], -1)
        values[..., rows.missing] = np.nan
        return values

    def _components(self, rows: NewRows) -> pd.DataFrame:
        """A missing covariate leaves the other two parts known."""
        scaling, posterior, size = self._scaling, self._posterior.mean_terms(), len(rows.x)
        trend = self._reduce_curves(
            rows._replace(covariates=np.zeros((size, 0))),
            lambda at: scaling.user_y(at.curves.mean(0)),
            terms=False,
        )
        blank = np.where(np.isnan(rows.x), np.nan, 0)
        season = blank + scaling.y_scale * posterior.seasons(rows.x)[0]
        effects = blank + scaling.y_scale * posterior.effects(rows.covariates)[0]
        return pd.DataFrame({"trend": trend, "season": season, "covariates": effects})

    def _plot(self, ax: "Axes | None", *, panels: bool) -> "Figure":
        """With `panels`, the place of `ax` is shared with a panel for each part."""
        from jaxbayes.models.curves.report._plot import Drawn, plot_curve, plotted_x

        x, shares, scaling = plotted_x(self._series), central_shares(0.9), self._scaling
        places = scaling.standard_x(read_column("x", x, self._series.x_unit)[0])
        rows = as_fitted(self._series, scaling, places)

        def of_whole(at: Prediction) -> np.ndarray:
            return self._mean_and_bounds(shares, at) / at.trials

        def of_trend(at: Prediction) -> np.ndarray:
            band = scaling.user_y(np.quantile(at.curves, shares, axis=0))
            return np.vstack([self._mean(at) / at.trials, band])

        whole = self._reduce_curves(rows, of_whole)
        drawn = Drawn(x, whole[0], whole[1:3], whole[3:])
        if self._series.has_terms:
            trend = self._reduce_curves(rows, of_trend, terms=False)
            drawn = drawn._replace(
                trend=trend[0], of_trends=trend[1:], parts=self._components(rows)
            )
        return plot_curve(self._result, drawn, self.jumps(), ax, panels=panels)
