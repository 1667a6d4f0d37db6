"""Deconvolution under normal error of known size, as a model, a log-density and an engine."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_integer
from jaxbayes.families._family import Family
from jaxbayes.infer import Engine
from jaxbayes.infer._precision import precise_engine
from jaxbayes.models.deconvolution._model import (
    LARGEST_LOG_SD,
    GaussianError,
    Prior,
    mixture_log_density,
)
from jaxbayes.models.deconvolution._settings import check_concentration
from jaxbayes.models.deconvolution.quadrature import _engine
from jaxbayes.ppl._normal_mixture import NormalMixture, check_error_sd, normal_mixture

_SITES = "true_log_weight", "true_log_sd", "true_score"


@dataclasses.dataclass(frozen=True)
class Deconvolution(Family):
    """Each y is a true value plus normal error, and the true values are a mixture of normals.

    The prior is that of `deconvolve`'s default, for true values of about mean 0 and sd 1. The data
    are `error_sd`, which is one number or one for each row, and `y`.

    Attributes:
        max_components: The number of components, most of which the prior leaves nearly empty.
        concentration: Of the weights' Dirichlet prior, on each component.
    """

    max_components: int = 10
    concentration: float = 0.1

    def __post_init__(self) -> None:
        check_integer("max_components", self.max_components, 1, 100)
        check_concentration(self.concentration)

    def model(self, error_sd: ArrayLike, y: Float[ArrayLike, " rows"] | None = None) -> None:
        """The true values are integrated out. Without y, it simulates a row for each sd."""
        if y is None and np.ndim(error_sd) != 1:
            raise InputError(
                "To simulate y, error_sd must have one number for each row, such as "
                f"np.full(200, 0.5); got the shape {np.shape(error_sd)}."
            )
        y = None if y is None else _rows(error_sd, y).y
        measured = self._block().with_error(error_sd)
        with numpyro.plate("rows", np.size(error_sd) if y is None else len(y)):
            numpyro.sample("y", measured, obs=y)

    def log_density(
        self, values: Mapping[str, ArrayLike], error_sd: ArrayLike, y: Float[ArrayLike, " rows"]
    ) -> Float[Array, ""]:
        """The joint log-density of `model`, with all its constants and all its components."""
        log_weights, log_sds, scores = self._read(values).values()
        prior, held = self._prior, jnp.minimum(log_sds, LARGEST_LOG_SD)
        means = scores * jnp.exp(held) / prior.mean_count**0.5
        # The plain prior is of the mean, so the score adds a Jacobian. Past the held sd, only the
        # inverse gamma's power law goes on.
        of_components = prior.log_density(means, held) + held - np.log(prior.mean_count) / 2
        beyond = -2 * prior.shape * (log_sds - held)
        of_slots = prior.log_weight_density(log_weights) + of_components + beyond
        mixture = jax.nn.log_softmax(log_weights), means, held
        return of_slots.sum() + mixture_log_density(_rows(error_sd, y), *mixture).sum()

    @property
    def engine(self) -> Engine:
        """The default's variational search. `info` has elbo, components, settled and overflow."""

        def init(key: Array, error_sd: ArrayLike, y: Float[ArrayLike, " rows"]) -> _engine.State:
            return _engine.init(key, self._prior, int(self.max_components), _rows(error_sd, y))

        return precise_engine(init, _engine.step)

    def values(self, state: _engine.State) -> dict[str, Array]:
        """The best fit's mean weights, means and log sds. They are NaN while there is no fit.

        An empty component has only the prior's share of the weight, and sits at the prior's mode.
        """
        prior, (factors, elbo) = self._prior, _engine.best_fit(state)
        weights = jnp.where(factors.active, factors.counts, 0) + prior.concentration
        mode = jnp.array([0, np.log(prior.rate / prior.shape) / 2])
        means, log_sds = jnp.where(factors.active[:, None], factors.centre, mode).T
        # The data say nothing of the weights' sum, so it stays at its prior mean.
        log_weights = jnp.log(weights * (len(weights) * prior.concentration / weights.sum()))
        found = log_weights, log_sds, means * prior.mean_count**0.5 * jnp.exp(-log_sds)
        return {
            name: jnp.where(jnp.isfinite(elbo), each, jnp.nan)
            for name, each in zip(_SITES, found, strict=True)
        }

    def distribution(self, values: Mapping[str, ArrayLike]) -> NormalMixture:
        """The true values' NumPyro distribution. Leading axes of `values` are its batch shape."""
        with handlers.block():
            return handlers.substitute(self._block, self._read(values, batched=True))()

    @property
    def _prior(self) -> Prior:
        return Prior(concentration=float(self.concentration))

    def _block(self) -> NormalMixture:
        return normal_mixture(
            "true", max_components=self.max_components, concentration=self.concentration
        )

    def _read(self, values: Mapping[str, ArrayLike], batched: bool = False) -> dict[str, Array]:
        for name in _SITES:
            if name not in values:
                raise InputError(f"values lacks the site {name!r}. It needs {list(_SITES)}.")
            shape = np.shape(values[name])
            if (shape[-1:] if batched else shape) != (self.max_components,):
                raise InputError(
                    f"values[{name!r}] must have a number for each of the {self.max_components} "
                    f"components; got the shape {shape}. Map over draws with jax.vmap."
                )
        return {name: jnp.asarray(values[name], float) for name in _SITES}


def _rows(error_sd: ArrayLike, y: Float[ArrayLike, " rows"]) -> GaussianError:
    """The data as a likelihood. Of traced data, only the shapes can be checked."""
    if np.ndim(y) != 1 or not np.size(y):
        raise InputError(
            f"y must be one column of values; got the shape {np.shape(y)}. Give the means of "
            "replicates with the sds of those means, and map over data sets with jax.vmap."
        )
    if np.shape(error_sd) not in ((), np.shape(y)):
        raise InputError(
            f"error_sd must be one number, or one for each of y's {np.size(y)} rows; got the "
            f"shape {np.shape(error_sd)}."
        )
    check_error_sd(error_sd)
    if not is_traced(y) and (bad := ~np.isfinite(np.asarray(y, float))).any():
        raise InputError(f"y is missing or infinite at row {bad.argmax()}. Leave such rows out.")
    y, variance = jnp.asarray(y, float), jnp.asarray(error_sd, float) ** 2
    return GaussianError(jnp.ones_like(y), y, jnp.broadcast_to(variance, y.shape))


deconvolution = Deconvolution()
