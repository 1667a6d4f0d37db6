"""What `sample`, `anneal` and `structured_vi` return."""

import copy
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxbayes._compat import is_traced
from jaxbayes._errors import (
    InputError,
    central_shares,
    check_choice,
    check_integer,
    check_probability,
    check_seed,
    in_brief,
)
from jaxbayes.io._archive import PathLike, write_archive
from jaxbayes.io._report import Fit, element
from jaxbayes.ppl._arguments import Template
from jaxbayes.ppl.fit import _storage
from jaxbayes.ppl.fit._arviz import export
from jaxbayes.ppl.fit._catalogue import default_by, matched_slots, read_by, tabulate
from jaxbayes.ppl.fit._predict import predict
from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.fit._traced import traced_verdict
from jaxbayes.ppl.fit._verdict import judge
from jaxbayes.ppl.fit.report._summary import Findings, ModelSummary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@jax.tree_util.register_pytree_node_class
class ModelFit(Fit):
    """The posterior of your own model. Its constructor is private.

    Get one from `sample`, `anneal`, `structured_vi` or `load`.

    It is a pytree. Under `jit` and `vmap` it offers `samples`, `converged`, `record` and the
    evidence. So does the fit that `vmap` returns, and `fit[i]` is the whole fit of one data set.
    """

    _result: Result

    def __init__(
        self,
        result: Result,
        model: Callable[..., Any] | None = None,
        command: dict[str, Any] | None = None,
    ) -> None:
        # How `jaxbayes sample` called the model, and its --by. docs/saved-fits.md has the keys.
        self._result, self._model, self._command = result, model, command or {}
        self._matches: dict[tuple[str, tuple[str, ...]], np.ndarray] = {}
        self._by: dict[str, tuple[str, ...]] = {}

    def tree_flatten(self) -> tuple[tuple[Result], Any]:
        return (self._result,), self._model

    @classmethod
    def tree_unflatten(cls, model: Any, children: tuple[Result]) -> "ModelFit":
        return cls(children[0], model)

    @property
    def samples(self) -> dict[str, Any]:
        """The latent and deterministic sites, as (chain, draw, ...)."""
        return dict(self._arrays.samples)

    @property
    def converged(self) -> Any:
        """False if there is a reason to doubt the fit. `summary()` gives the reasons.

        A mapped fit has one for each data set. Under `jit` or `vmap` it is computed in JAX, and
        leaves out the checks of the features' values and of model orders.
        """
        if self._is_traced:
            return traced_verdict(self._result)
        if shape := self._result.batch_shape:
            return np.array([self[i].converged for i in range(shape[0])], bool)
        return not self._warnings

    @property
    def record(self) -> dict[str, Any]:
        """How the run went, such as its strategy and the round trips of tempering."""
        return {
            name: a.item() if isinstance(a, np.ndarray | np.generic) and not a.ndim else a
            for name, a in self._arrays.record.items()
        }

    @property
    def log_evidence(self) -> Any:
        """The log marginal likelihood, or NaN if the run did not estimate it."""
        return self.record.get("log_evidence", np.nan)

    @property
    def log_evidence_error(self) -> Any:
        """The standard error of `log_evidence`, or NaN."""
        return self.record.get("log_evidence_error", np.nan)

    @property
    def elbos(self) -> Any:
        """The ELBO of each restart of `anneal` or `structured_vi`: a bound on the log evidence."""
        if not self._result.is_variational:
            raise AttributeError("Only a fit from anneal or structured_vi has ELBOs.")
        return self._arrays.record["elbos"]

    def __getitem__(self, index: int) -> "ModelFit":
        """The fit of one data set, out of a fit that `vmap` returned."""
        if not (shape := self._result.batch_shape):
            raise TypeError("Only a fit from vmap can be indexed. The draws are in fit.samples.")
        if not isinstance(index, int | np.integer):
            raise TypeError(f"A mapped fit takes one whole number as its index; got {index!r}.")
        if not -shape[0] <= index < shape[0]:
            raise IndexError(f"This fit holds {shape[0]} data sets; got the index {index}.")
        return ModelFit(jax.tree.map(lambda a: a[index], self._arrays), self._model)

    def counts(self, name: str | None = None) -> pd.Series:
        """The probability of each number of features in a block, from 0 to its capacity."""
        active = self._single.active(self._block(name))
        shares = np.bincount(active.sum(1), minlength=active.shape[1] + 1) / len(active)
        return pd.Series(shares, name="probability").rename_axis("count")

    def catalogue(
        self,
        name: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        prob: float = 0.9,
        min_probability: float = 0.05,
    ) -> pd.DataFrame:
        """A row for each feature that recurs from draw to draw, whatever slots it sits in.

        The columns are its `probability`; for each number of each site the median and an interval,
        given that it exists, as in `f`, `f_lower` and `f_upper`; and the largest `r_hat` of those.
        Features that fall anywhere belong to no row.

        Args:
            name: The block's, if the model has several.
            by: The site or sites that tell features apart, such as a position. By default it is
                the one that does so best, or the slot if slots have meanings of their own.
            prob: Of the equal-tailed intervals.
            min_probability: Less likely rows are left out.
        """
        shares, name = central_shares(prob), self._block(name)
        check_probability("min_probability", min_probability, closed=True)
        sites = self._sites(name, by)
        table = tabulate(self._single, name, sites, self._slots(name, sites), shares)
        table = table[table["probability"] >= min_probability]
        return table.reset_index(drop=True) if sites else table

    def diagnostics(self) -> pd.DataFrame:
        """Mean, sd, rank R-hat and bulk ESS of the counts, the log-likelihood and the outer sites.

        A row `<block>_features` has the largest R-hat of the number of features in any window of
        the block's values.
        """
        return self._verdict[0].copy()

    def predict(
        self, /, *args: Any, draws: int | None = None, seed: int = 0, **kwargs: Any
    ) -> dict[str, np.ndarray]:
        """Run the model with these arguments at each posterior draw.

        It gives each observed or deterministic site as (chain, draw, ...). An observed site is
        drawn anew, whether or not its data are given.

        Args:
            draws: Use only so many of each chain's, evenly spaced.
            seed: Of the new draws.
        """
        length = self._single.log_likelihood.shape[1]
        check_integer("draws", length if draws is None else draws, 1, length)
        check_seed(seed)
        if self._model is None:
            raise InputError(
                "This fit was opened without its model, since a file holds no code. To predict, "
                "open a saved fit with jaxbayes.load(path, model=model)."
            )
        return predict(self._single, self._model, Template(args, kwargs), draws or length, seed)

    def summary(self) -> ModelSummary:
        """A dict that `json` can write, and that prints as a short report."""
        findings = {name: self._findings(name) for name in self._single.blocks}
        return summarise(self._single, findings, *self._verdict)

    def plot(
        self,
        kind: str | None = None,
        *,
        name: str | None = None,
        by: str | Sequence[str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw each block's count and features, and the chains' traces, and return the figure.

        Args:
            kind: "count", "features" or "traces" draws only those.
            name: Of the one block to draw.
            by: As for `catalogue`. The features' axes are its first two numbers, or else the
                block's next.
            ax: One panel is drawn on it, and several take its place.
        """
        from jaxbayes.ppl.fit.report._plot import KINDS, plot_model

        if kind is not None:
            check_choice("kind", kind, KINDS)
        names = list(self._single.blocks)
        if name is not None or by is not None or (not names and kind not in (None, "traces")):
            names = [self._block(name)]
        findings = {each: self._findings(each, by) for each in names if kind != "traces"}
        return plot_model(self._single, kind, findings, *self._verdict, ax)

    def to_arviz(self) -> Any:
        """The draws in the installed ArviZ's container, with each block's `<block>_count`."""
        return export(self._single)

    def save(self, path: PathLike) -> None:
        """Write the fit for `jaxbayes.load`. A failed write leaves an earlier file as it was."""
        write_archive(path, *_storage.pack(self._single, self._warnings, self._command))

    def __repr__(self) -> str:
        if not isinstance(self._result.log_likelihood, np.ndarray | jax.Array) or self._is_traced:
            return "ModelFit, traced"
        if shape := self._result.batch_shape:
            return f"ModelFit of {' x '.join(map(str, shape))} data sets. fit[0] is the first."
        return super().__repr__()

    def _repr_html_(self) -> str:
        return element("p", repr(self)) if self._result.batch_shape else super()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        """The draws can be pickled even if the model cannot, as a lambda cannot."""
        model = None
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            model = pickle.dumps(self._model)
        return _unpickled, (self._arrays, model, self._command)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ModelFit":
        return ModelFit(copy.deepcopy(self._arrays, memo), self._model, self._command)

    def __copy__(self) -> "ModelFit":
        return ModelFit(self._result, self._model, self._command)

    @property
    def _is_traced(self) -> bool:
        return any(map(is_traced, jax.tree.leaves(self._result)))

    @cached_property
    def _arrays(self) -> Result:
        """On the host, unless they are traced."""
        return self._result if self._is_traced else jax.device_get(self._result)

    @property
    def _single(self) -> Result:
        """The result, which must be of one data set and on the host."""
        if self._is_traced:
            raise InputError(
                "Under jit or vmap a fit offers only samples, converged, record and the evidence. "
                "Return the fit, and ask for the rest outside."
            )
        if self._result.batch_shape:
            raise InputError("This fit is mapped over data sets. Take one of them, as in fit[0].")
        return self._arrays

    @cached_property
    def _verdict(self) -> tuple[pd.DataFrame, list[str]]:
        return judge(self._single)

    @property
    def _warnings(self) -> list[str]:
        return self._verdict[1]

    def _sites(self, name: str, by: str | Sequence[str] | None) -> tuple[str, ...]:
        """Those to match a block's features by."""
        by = self._command.get("by", {}).get(name) if by is None else by
        if by is None and name not in self._by:
            self._by[name] = default_by(self._single, name)
        return self._by[name] if by is None else read_by(by)

    def _findings(self, name: str, by: str | Sequence[str] | None = None) -> Findings:
        return Findings(self.counts(name), self._sites(name, by), self.catalogue(name, by))

    def _slots(self, name: str, by: tuple[str, ...]) -> np.ndarray:
        if (name, by) not in self._matches:
            self._matches[name, by] = matched_slots(self._single, name, by)
        return self._matches[name, by]

    def _block(self, name: str | None) -> str:
        if not (blocks := self._result.blocks):
            raise InputError("This model has no block of features.")
        if name is None and len(blocks) == 1:
            (name,) = blocks
        if not isinstance(name, str) or name not in blocks:
            raise InputError(f"name must be one of the blocks {in_brief(blocks)}; got {name!r}.")
        return name


def _unpickled(result: Result, model: bytes | None, command: dict[str, Any]) -> ModelFit:
    """Pickles name this function. Without its model's module, a fit lacks only `predict`."""
    with suppress(AttributeError, ImportError):
        return ModelFit(result, pickle.loads(model) if model else None, command)
    return ModelFit(result, None, command)
