"""What `select_variables` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbayes._errors import (
    InputError,
    central_shares,
    check_flag,
    check_integer,
    check_probability,
    in_brief,
)
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._arviz import to_arviz
from jaxbayes.io._cases import read_new_rows
from jaxbayes.io._predictors import Name
from jaxbayes.io._report import Fit
from jaxbayes.models.selection import _prediction, _storage
from jaxbayes.models.selection._result import Result
from jaxbayes.models.selection.report._summary import MODELS_SHOWN, SelectionSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAIRED_COLUMNS, _EXPORTED_COLUMNS = 20, 200


class SelectionFit(Fit):
    """A fitted selection. Get one from `select_variables` or `load`; the constructor is private.

    Results are by column name and in the units of the data. The columns of `X_new` are matched by
    name if it has names, and else by position. A missing value that matters gives NaN. For a binary
    or count response, the coefficients are of its log odds or its log mean.
    """

    _result: Result

    def __init__(self, result: Result) -> None:
        self._result, self._posterior = result, result.posterior
        self._names = pd.Index(result.encoding.names)

    @property
    def inclusion_probabilities(self) -> pd.Series:
        """The posterior probability that each column is in the model."""
        return pd.Series(self._posterior.inclusion, self._names, name="probability", copy=True)

    @property
    def group_probabilities(self) -> pd.Series:
        """The same for the table's own columns, so that a text column has one probability."""
        return self._result.group_probabilities

    @property
    def selected(self) -> list[Name]:
        """The columns with a probability of 0.5 or more, in the table's order."""
        return self._result.selected

    @property
    def coefficients(self) -> pd.Series:
        """Posterior means over all models, with 0 for a model that leaves the column out."""
        return pd.Series(self._posterior.mean, self._names, name="coefficient", copy=True)

    @property
    def intercept(self) -> float:
        return self._result.intercept

    def coefficient_intervals(self, prob: float = 0.9, *, if_in: bool = False) -> pd.DataFrame:
        """mean, and equal-tailed lower and upper, of each coefficient over all models.

        With `if_in` they are over the models that have the column, and NaN if no draw has it.
        """
        check_flag("if_in", if_in)
        posterior, shares = self._posterior, central_shares(prob)
        if if_in:
            mean, lower, upper = posterior.given_inclusion(shares)
        else:
            mean, (lower, upper) = posterior.mean, posterior.quantiles(shares)
        return pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, self._names)

    def top_models(self, n: int = 10) -> pd.DataFrame:
        """The most probable models: columns (a tuple of names) and probability."""
        check_integer("n", n, 1)
        counts, draws = self._posterior.model_counts(), self._posterior.sigma.size
        rows = [(tuple(self._names[list(m)].tolist()), c / draws) for m, c in counts.most_common(n)]
        return pd.DataFrame(rows, columns=["columns", "probability"])

    def joint_inclusion(self, columns: Any = None) -> pd.DataFrame:
        """The share of draws with both of each pair of columns; by default, of the likeliest 20."""
        if columns is None:
            chosen = self._likeliest(_PAIRED_COLUMNS)
        else:
            wanted = [columns] if np.isscalar(columns) else list(columns)
            if unknown := [name for name in wanted if name not in self._names]:
                raise InputError(f"The fit has no column {in_brief(unknown)}.")
            chosen = self._names.get_indexer(wanted)
        included = self._posterior.included(chosen).astype(float)
        return pd.DataFrame(included.T @ included / len(included), *[self._names[chosen]] * 2)

    def credible_sets(self, prob: float = 0.95) -> list[list[Name]]:
        """Small groups, each of which has at least one column in the model with probability `prob`.

        Within a group every correlation is at least 0.5 in size. No column is in two groups, and
        those that are always included are in none.
        """
        check_probability("prob", prob)
        return [self._names[each.columns].tolist() for each in self._posterior.credible_sets(prob)]

    def predict(self, X_new: Any) -> np.ndarray:
        """The posterior mean of y for each row. For a binary y, that is a probability."""
        return _prediction.mean(self._result, self._centred(X_new))

    def interval(
        self, X_new: Any, prob: float = 0.9, *, predictive: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed (lower, upper) for each row's mean, or if `predictive` for its y."""
        shares = central_shares(prob)
        lower, upper = _prediction.quantiles(self._result, self._centred(X_new), shares, predictive)
        return lower, upper

    def summary(self) -> SelectionSummary:
        """A dict that `json` can write, and that prints as a short report."""
        return summarise(self._result, self._variables(), self.top_models(MODELS_SHOWN))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the likeliest columns' probabilities, effects and sets, and return the figure."""
        from jaxbayes.models.selection.report._plot import plot_selection

        return plot_selection(self.summary(), ax)

    def to_arviz(self) -> Any:
        """The draws, for up to the 200 likeliest columns, in the installed ArviZ's container."""
        posterior, chosen = self._posterior, np.sort(self._likeliest(_EXPORTED_COLUMNS))
        shape = posterior.sigma.shape
        draws = {
            "n_variables": np.diff(posterior.coefficients.indptr).reshape(shape),
            "intercept": posterior.intercepts(),
            "coefficient": posterior.coefficients[:, chosen].toarray().reshape(*shape, -1),
            "included": posterior.included(chosen).reshape(*shape, -1).astype(np.int8),
        }
        if self._result.settings.likelihood == "normal":
            draws["sigma"] = posterior.sigma
        if posterior.dispersion is not None:
            draws["dispersion"] = posterior.dispersion
        dims = {"coefficient": ["column"], "included": ["column"]}
        return to_arviz({"posterior": draws}, dims, {"column": self._names[chosen].astype(str)})

    def save(self, path: PathLike) -> None:
        """Write the fit for `jaxbayes.load`. A failed write leaves an earlier file as it was."""
        write_archive(path, *_storage.pack(self._result))

    def _mean_and_intervals(self, X_new: Any, prob: float) -> np.ndarray:
        """`predict` and both kinds of `interval` as five rows, with the table read once."""
        result, x, shares = self._result, self._centred(X_new), central_shares(prob)
        bounds = (_prediction.quantiles(result, x, shares, each) for each in (False, True))
        return np.vstack([_prediction.mean(result, x), *bounds])

    def _variables(self) -> pd.DataFrame:
        """Each column's probability, and its coefficient's 90% interval in all and if it is in."""
        table = self.coefficient_intervals().rename(columns={"mean": "coefficient"})
        table.insert(0, "probability", self.inclusion_probabilities)
        given = self.coefficient_intervals(if_in=True).rename(columns={"mean": "coefficient"})
        return table.join(given.add_suffix("_if_in"))

    def _likeliest(self, count: int) -> np.ndarray:
        return np.argsort(-self._posterior.inclusion, kind="stable")[:count]

    def _centred(self, table: Any) -> np.ndarray:
        """Just the columns that some draw uses."""
        matrix = read_new_rows(self._result.encoding, table)
        return matrix[:, self._posterior.used] - self._posterior.means[self._posterior.used]
