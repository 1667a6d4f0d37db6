"""What `deconvolve` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpyro import distributions as dist

from jaxbayes._errors import InputError, central_shares, check_seed, warn
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._arviz import to_arviz
from jaxbayes.io._columns import row_name
from jaxbayes.io._points import at_points
from jaxbayes.io._report import Fit
from jaxbayes.models.deconvolution import _storage
from jaxbayes.models.deconvolution._constrained import Constrained, Draws, mixtures_of
from jaxbayes.models.deconvolution._denoise import as_measured, describe_posteriors, out_of_reach
from jaxbayes.models.deconvolution._density import Tabulated
from jaxbayes.models.deconvolution._numpyro import as_numpyro
from jaxbayes.models.deconvolution._predictive_check import PredictiveCheck, predictive_check
from jaxbayes.models.deconvolution._result import Result
from jaxbayes.models.deconvolution.data._input import Measurements, read_measurements
from jaxbayes.models.deconvolution.report._summary import DeconvolutionSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DeconvolutionFit(Fit):
    """The distribution of the true values. Get one from `deconvolve` or `load`.

    Results are in the units of the data, and have the shape of their argument. NaN gives NaN.
    A point mass at the `null` is left out of `pdf` and `interval`, and is in everything else.
    """

    _result: Result

    def __init__(self, result: Result) -> None:
        self._result, self._density = result, result.density
        self._origin, self._scale = result.origin, result.scale

    @property
    def mean(self) -> float:
        return self._result.mean

    @property
    def sd(self) -> float:
        return self._result.sd

    @property
    def null_share(self) -> float | None:
        """The posterior mean share of true values that are exactly `null`. None without one."""
        return self._result.null_share

    @property
    def error_sd(self) -> float:
        """The error's standard deviation; where it varies, the root mean square over the rows."""
        return self._result.error_sd

    def pdf(self, grid: Any) -> np.ndarray:
        """The posterior mean of the density. With a `null`, its integral is 1 - `null_share`."""
        return at_points("grid", grid, lambda x: self._density.pdf(self._standard(x))) / self._scale

    def cdf(self, grid: Any) -> np.ndarray:
        """The share of true values at or below each point. It jumps by `null_share` at a `null`."""
        return at_points("grid", grid, lambda x: self._density.cdf(self._standard(x)))

    def quantile(self, q: Any) -> np.ndarray:
        """The least value at which `cdf` reaches q."""
        return self._result.quantile(q)

    def interval(self, grid: Any, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """(lower, upper) for the density at each point. The default's allow for hidden peaks."""
        self._draws("credible bands")
        result, shares = self._result, central_shares(prob)
        lower, upper = at_points("grid", grid, lambda x: result.band(self._standard(x), shares))
        return lower / self._scale, upper / self._scale

    def denoised(
        self, prob: float = 0.9, *, y: Any = None, subject: Any = None, error_sd: Any = None
    ) -> pd.DataFrame:
        """mean, equal-tailed lower and upper, and sd, of each subject's true value.

        With a `null` there is also false_sign: the probability that the true value is not on its
        likelier side of the null, but at the null or on the other side.

        Args:
            y, subject, error_sd: New measurements, as `deconvolve` takes them, in place of the
                fitted ones. `error_sd` defaults to the fit's, if that is one number.
        """
        result, shares = self._result, central_shares(prob)
        if y is not None:
            new = self._new_measurements(y, subject, error_sd)
            result = result._replace(measurements=new, left_out=self._out_of_reach(y, new))
        elif subject is not None or error_sd is not None:
            raise InputError("`subject` and `error_sd` describe new measurements. Give `y` too.")
        given = result.measurements
        fitted = given.counts_without(result.left_out) > 0
        rows = np.empty((len(fitted), 5))
        if fitted.any():
            rows[fitted] = describe_posteriors(result.subjects, self._density, result.noise, shares)
        if not fitted.all():
            # The density says nothing of a subject whose every value was left out of it.
            apart = result.standardised(given).take(np.flatnonzero(~fitted))
            rows[~fitted] = as_measured(apart, result.noise, result.constraints, shares)
        table = pd.DataFrame(
            result.from_standard(rows[:, :3]), given.subjects, ["mean", "lower", "upper"]
        )
        table["sd"] = self._scale * rows[:, 3]
        if result.settings.null is not None:
            table["false_sign"] = rows[:, 4]
        return table

    def error_pdf(self, grid: Any) -> np.ndarray:
        """The density of an error whose standard deviation is `error_sd`."""
        if self._result.noise.kind != self._result.settings.error:
            raise InputError(
                "method='kernel' finds no density for the error. Use method='quadrature'."
            )
        if (sd := self.error_sd) == 0:
            raise InputError("The error's sd is 0, so it has no density.")
        log_density = self._result.noise.log_density
        return at_points("grid", grid, lambda u: np.exp(log_density(u / sd, np.array(1.0)))) / sd

    def error_sd_at(self, grid: Any) -> np.ndarray:
        """The error's standard deviation at true values. See `error_variance`."""
        return at_points("grid", grid, lambda x: self._result.error_sd_at(self._standard(x)))

    def error_sd_interval(self, grid: Any, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed (lower, upper) for `error_sd_at`, if it varies or "gibbs" estimated it."""
        result, shares = self._result, central_shares(prob)
        if not (
            result.noise.varies or (result.error_estimated and result.settings.method == "gibbs")
        ):
            raise InputError(
                "This fit's estimate treats the error's sd as known, so that has no band. Fit "
                "replicates with method='gibbs', and leave `error_sd` out."
            )
        band = at_points("grid", grid, lambda x: result.error_sd_band(self._standard(x), shares))
        return band[0], band[1]

    def predictive_check(self, draws: int = 500, seed: int = 0) -> PredictiveCheck:
        """(p_value, observed, replicated). Near 0 or 1, the p-value says that the model is off."""
        check_count("draws", draws, 1)
        check_seed(seed)
        result, density = self._result, self._draws("predictive check")
        return predictive_check(result.subjects, density, result.noise, self._scale, draws, seed)

    def summary(self) -> DeconvolutionSummary:
        """A dict that `json` can write, and that prints as a short report."""
        return summarise(self._result)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the density and its 90% band against the naive estimate, and return the figure.

        A point mass is a line at the `null`, with its share. If the error's sd depends on the true
        value and there is no `ax`, a second panel has that sd and its band.
        """
        from jaxbayes.models.deconvolution.report._plot import plot_deconvolution

        return plot_deconvolution(self._result, ax)

    def to_numpyro(self) -> dist.Distribution:
        """The distribution, with any bound and point mass, for NumPyro to sample or to score.

        For speed it averages at most 200 of the draws. It is a `MixtureSameFamily`, or with a
        `null` a `MixtureGeneral` of a `Delta` and one.
        """
        return as_numpyro(self._result, self._draws("NumPyro distribution"))

    def to_arviz(self) -> Any:
        """The draws, in the installed ArviZ's container. The kernel method has only the data."""
        groups = {"observed_data": {"y": self._result.measurements.y}}
        if isinstance(draws := self._density, Tabulated):
            return to_arviz(groups, {"y": ["row"]}, {})
        # The components have no order, so their own parameters would mean nothing across draws.
        spread = draws.continuous if isinstance(draws, Constrained) else draws
        grid = self._result.from_standard(spread.quantile(np.arange(1, 20) / 20))
        mean, sd = draws.each_mean_and_sd()
        groups["posterior"] = {
            "mean": self._origin + self._scale * mean,
            "sd": self._scale * sd,
            "n_components": (mixtures_of(draws).weights > 0).sum(-1),
            "density": np.moveaxis(draws.each_pdf(self._standard(grid)), 0, -1) / self._scale,
        }
        if isinstance(draws, Constrained) and self.null_share is not None:
            groups["posterior"]["null_share"] = draws.null_shares
        return to_arviz(groups, {"y": ["row"], "density": ["value"]}, {"value": grid})

    def save(self, path: PathLike) -> None:
        """Write the fit for `jaxbayes.load`. A failed write leaves an earlier file as it was."""
        write_archive(path, *_storage.pack(self._result))

    def _new_measurements(self, y: Any, subject: Any, error_sd: Any) -> Measurements:
        new, fitted = read_measurements(y, subject, error_sd, 1), self._result.measurements.sd
        assert fitted is not None
        if new.sd is None and fitted.ndim:
            raise InputError("The fit had an sd for each row, so new rows need `error_sd` too.")
        return new._replace(sd=fitted) if new.sd is None else new

    def _out_of_reach(self, y: Any, new: Measurements) -> np.ndarray:
        """The positions of the values of new subjects of whom the density says nothing."""
        subjects = self._result.standardised(new)
        far = out_of_reach(subjects, self._density, self._result.noise)
        positions = np.flatnonzero(far[subjects.owners])
        if len(positions):
            assert new.rows is not None
            warn(
                f"{far.sum()} of {len(far)} new subjects lie far outside the fitted distribution; "
                f"the first is at {row_name(y, new.rows[positions].min())}. They are given as "
                "measured. Check them for fill codes or other units."
            )
        return positions

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return self._result.to_standard(values)

    def _draws(self, wanted: str) -> Draws:
        if isinstance(self._density, Tabulated):
            raise InputError(
                f"method='kernel' has no posterior, and so no {wanted}. Use method='quadrature'."
            )
        return self._density
