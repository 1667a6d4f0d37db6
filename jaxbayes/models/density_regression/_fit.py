"""What `fit_density_regression` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import special

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, central_shares, check_integer, check_seed
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._arviz import to_arviz
from jaxbayes.io._cases import check_rows_match, read_new_rows
from jaxbayes.io._columns import read_numbers
from jaxbayes.io._many_rows import distinct_rows
from jaxbayes.io._memory import check_memory
from jaxbayes.io._points import read_points, read_shares
from jaxbayes.io._report import Fit
from jaxbayes.models.density_regression import _evaluate, _storage
from jaxbayes.models.density_regression._coefficients import Estimate, Estimates, estimates
from jaxbayes.models.density_regression._numpyro import as_numpyro
from jaxbayes.models.density_regression._predictive import Predictive
from jaxbayes.models.density_regression._result import Result
from jaxbayes.models.density_regression.report._summary import DensityRegressionSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 1000


class DensityRegressionFit(Fit):
    """The distribution of y given x. Get one from `fit_density_regression` or `load`.

    Results are in the units of the data, with a row for each row of `X_new`. A row with a missing
    value gives NaN. A `grid` or `q` is one number, a list for all rows, or a table with a row each.

    Predictions may average several fits. Experts, gates and coefficients are those of the best.
    For a positive y or counts, the coefficients are of the log that the summary names.
    """

    _result: Result

    def __init__(self, result: Result) -> None:
        self._result, self._scaling = result, result.scaling

    @property
    def n_experts(self) -> int:
        return len(self._result.fits[0].rates)

    def log_prob(self, X_new: Any, y_new: Any) -> np.ndarray:
        """The log of `pdf` at each row's own y."""
        x, y = self._pairs(X_new, y_new)
        return _evaluate.log_pdf(self._result, x, y[:, None])[:, 0]

    def pdf(self, X_new: Any, grid: Any) -> np.ndarray:
        """The density. At a count, or at zero for a positive y, it is the probability."""
        return np.exp(_evaluate.log_pdf(self._result, self._rows(X_new), read_points("grid", grid)))

    def cdf(self, X_new: Any, grid: Any) -> np.ndarray:
        """The chance that y is at most each point."""
        return _evaluate.cdf(self._result, self._rows(X_new), read_points("grid", grid))

    def quantile(self, X_new: Any, q: Any) -> np.ndarray:
        """The least y at which `cdf` reaches q."""

        def with_ends(predictive: Predictive, shares: np.ndarray) -> np.ndarray:
            inside = (shares > 0) & (shares < 1)
            found = predictive.quantile(np.where(inside, shares, 0.5))
            return np.where(inside, found, np.where(shares, np.inf, -np.inf))

        x, shares = self._rows(X_new), read_shares("q", q)
        distinct, places = distinct_rows(list(x.T)) if shares.ndim < 2 else (..., ...)
        found = _evaluate.over_rows(self._result, x[distinct], shares, with_ends)
        return _evaluate.observed(self._result, found)[places]

    def interval(self, X_new: Any, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed (lower, upper) for each row's y."""
        lower, upper = self.quantile(X_new, central_shares(prob)).T
        return lower, upper

    def predict(self, X_new: Any) -> np.ndarray:
        """The mean of y."""
        return _evaluate.mean(self._result, self._rows(X_new))

    def sample(self, X_new: Any, n: int, seed: int = 0) -> np.ndarray:
        """Draws of y, as (row, draw). They are independent, within a row and between rows."""
        check_integer("n", n, 1)
        check_seed(seed)
        rng, x = np.random.default_rng(seed), self._rows(X_new)
        # The draws of one row are made together, and each is compared with every expert.
        experts = sum(len(fit.rates) for fit in self._result.fits)
        check_memory(
            int(n) * (8 * len(x) + 48 + experts), f"Drawing {n} values a row", "Lower `n`."
        )
        draws = _evaluate.over_rows(
            self._result, x, np.zeros(n), lambda p, at: p.draw(rng, at.shape[1])
        )
        return _evaluate.observed(self._result, draws)

    def gate_probabilities(self, X_new: Any) -> np.ndarray:
        """As (row, expert). Expert 0 has the most rows."""
        logits = self._scaling.design(self._rows(X_new)) @ self._result.fits[0].gates.T
        return special.softmax(logits, 1)

    def expert_coefficients(self, prob: float = 0.9) -> pd.DataFrame:
        """mean, lower and upper of each expert's intercept and slopes."""
        return self._table(self._estimates.experts, prob, 2 * self._result.fits[0].shapes[:, None])

    def gate_coefficients(self, prob: float = 0.9) -> pd.DataFrame:
        """The same for each expert's log odds against expert 0, whose own are therefore 0."""
        return self._table(self._estimates.gates, prob, np.inf)

    def summary(self) -> DensityRegressionSummary:
        """A dict that `json` can write, and that prints as a short report."""
        return summarise(self._result)

    def plot(self, column: str | int | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the density of y along a column, over the data. None picks a telling column."""
        from jaxbayes.models.density_regression.report._plot import plot_density

        return plot_density(self._result, column, ax)

    def plot_calibration(
        self, X_new: Any = None, y_new: Any = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw how often y falls below each predicted quantile; by default on the fitted rows."""
        from jaxbayes.models.density_regression.report._plot import plot_calibration

        if (X_new is None) != (y_new is None):
            raise InputError("Give both X_new and y_new, or neither.")
        x, y = (self._result.x, self._result.y) if X_new is None else self._pairs(X_new, y_new)
        shares = _evaluate.uniform_scores(self._result, x, y)
        return plot_calibration(shares, X_new is None, self._result.warnings, ax)

    def to_numpyro(self, X_new: Any) -> dist.Distribution:
        """y's distribution in each row, for NumPyro. A traced X_new must be an array of numbers."""
        if not (isinstance(X_new, jax.Array) and is_traced(X_new)):
            return as_numpyro(self._result, self._rows(X_new))
        x, columns = X_new.reshape(X_new.shape[0] if X_new.ndim else 1, -1), self._result.x.shape[1]
        if x.shape[1] != columns:
            raise InputError(f"X_new has {x.shape[1]} columns, and the fit has {columns}.")
        return as_numpyro(self._result, x)

    def to_arviz(self) -> Any:
        """Draws of the best fit's parameters, in the installed ArviZ's container."""
        rng = np.random.default_rng(self._result.settings.seed)
        z = rng.normal(size=(self._estimates.log_sds.root.shape[-1], _DRAWS))
        experts, gates, log_sds = (
            mean + np.moveaxis(root @ z, -1, 0)[None] for mean, root in self._estimates
        )
        posterior = {"coefficients": experts, "gate": gates, "sigma": np.exp(log_sds)}
        dims = {"coefficients": ["expert", "term"], "gate": ["expert", "term"], "sigma": ["expert"]}
        groups = {"posterior": posterior, "observed_data": {"y": self._result.y}}
        return to_arviz(groups, dims | {"y": ["row"]}, {"term": list(map(str, self._terms))})

    def save(self, path: PathLike) -> None:
        """Write the fit for `jaxbayes.load`. A failed write leaves an earlier file as it was."""
        write_archive(path, *_storage.pack(self._result))

    @cached_property
    def _estimates(self) -> Estimates:
        return estimates(self._result)

    @property
    def _terms(self) -> list[str | int]:
        return ["(intercept)", *self._result.encoding.names]

    def _table(self, estimate: Estimate, prob: float, freedom: Any) -> pd.DataFrame:
        mean, reach = estimate.mean, estimate.sd * special.stdtrit(freedom, central_shares(prob)[1])
        levels = [range(self.n_experts), self._terms]
        index = pd.MultiIndex.from_product(levels, names=["expert", "term"])
        values = np.stack([mean, mean - reach, mean + reach], -1).reshape(-1, 3)
        return pd.DataFrame(values, index, ["mean", "lower", "upper"])

    def _rows(self, table: Any) -> np.ndarray:
        return read_new_rows(self._result.encoding, table)

    def _pairs(self, table: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = self._rows(table), read_numbers("y_new", values)
        check_rows_match(table, values, len(x), len(y), "_new")
        return x, y
