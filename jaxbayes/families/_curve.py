"""Curves with jumps and peaks: the default model of `fit_curve`, and its deep sampler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_integer
from jaxbayes._limits import check_count
from jaxbayes.families._family import Family
from jaxbayes.infer import Engine, Padded
from jaxbayes.infer._precision import precise_engine
from jaxbayes.io._columns import read_numbers
from jaxbayes.models.curves import _model
from jaxbayes.models.curves._data import MIN_POINTS
from jaxbayes.models.curves._prior import Prior, check_expected_features
from jaxbayes.models.curves._traced_prior import even_prior, extent_of, prior_in_units
from jaxbayes.models.curves.dictionary._kernels import Kernel, Kernels
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.rjmcmc import _pure
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler
from jaxbayes.ppl._curve_laws import LARGEST_SIGMA, NoiseScale, check_has_density
from jaxbayes.ppl._features import Subset
from jaxbayes.ppl._priors import levy_curve


@dataclass(frozen=True)
class Curve(Family):
    """y is an intercept, plus an unknown number of features of x, plus normal noise.

    Standardise y to mean 0 and sd 1. The prior adapts to the range and spacing of x, which needs
    no scaling unless float32 would blur it. Centres and widths are in its units.

    Attributes:
        expected_features, dictionary: As for `fit_curve`, but wavelets need a kernel beside them.
        capacity: The most features.
    """

    expected_features: float | None = None
    dictionary: str | Kernel | Sequence[str | Kernel] = "kernels"
    capacity: int = 64

    def __post_init__(self) -> None:
        if self.expected_features is not None:
            check_expected_features(self.expected_features)
        check_count("capacity", self.capacity, 1)
        if isinstance(self.dictionary, list):
            object.__setattr__(self, "dictionary", tuple(self.dictionary))
        check_has_density(self._kernels)

    def model(self, x: Float[ArrayLike, " n"], y: Float[ArrayLike, " n"] | None = None) -> None:
        """The block is "feature", as `levy_curve` makes it. "curve" records the mean of y."""
        x, y = (_column("x", x), None) if y is None else _columns(x, y)
        prior = even_prior(len(x)).expecting(self.expected_features)
        options: Any = {"dictionary": self.dictionary, "capacity": self.capacity}
        features = levy_curve("feature", x, count=_count(prior), prior="family", **options)
        intercept = numpyro.sample("intercept", dist.Normal(0, prior.intercept_sd))
        sigma = numpyro.sample("sigma", NoiseScale(prior.sigma))
        mean = numpyro.deterministic("curve", intercept + features)
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)

    def log_density(
        self, values: Mapping[str, ArrayLike], x: Float[ArrayLike, " n"], y: Float[ArrayLike, " n"]
    ) -> Float[Array, ""]:
        """The same as NumPyro's log-density of the model, idle slots and constants included."""
        x, y = _columns(x, y)
        prior = prior_in_units(x, extent_of(x)).expecting(self.expected_features)
        given = self._parameters(values)
        slots, count = given.features, given.features.count
        plain = _model.log_density(self._kernels, "gaussian", _pure.plain_data(x, y), prior, given)
        idle = jnp.where(slots.active, 0, _model.log_feature_priors(prior, given)).sum()
        # The model has M integrated out. Dividing by its conditional density does that, at any M.
        of_rate = stats.gamma.logpdf(
            given.rate, prior.rate_shape + count, scale=1 / (prior.rate_rate + 1)
        )
        # The block cuts the count off at the capacity, and shares it among the choices of slots.
        block = Subset(_count(prior), self.capacity).log_prob(slots.active)
        block -= _count(prior).log_prob(count)
        # The plain density is against log widths and the squares of the two scales.
        jacobian = jnp.log(4 * given.sigma * given.coefficient_sd) - slots.items.log_width.sum()
        total = plain + idle - of_rate + block + jacobian - NoiseScale(prior.sigma).log_mass
        return jnp.where(given.sigma <= LARGEST_SIGMA, total, -jnp.inf)

    @property
    def engine(self) -> Engine:
        """The deep sampler. A step is a sweep of 100 moves.

        `init(key, x, y, cooling=100)` starts from a flat curve, whatever the key. The likelihood is
        tempered for the first `cooling` steps. `fit_curve` cools for 1,000 and discards 2,000.
        """
        sampler = CurveSampler(self._kernels)

        def init(key: Array, x: ArrayLike, y: ArrayLike, cooling: int = 100) -> _pure.State:
            if not is_traced(cooling):
                check_integer("cooling", cooling, 0)
            columns = _columns(x, y)
            return _pure.init(sampler, self.capacity, self.expected_features, cooling, *columns)

        return precise_engine(init, partial(_pure.step, sampler))

    def values(self, state: _pure.State) -> dict[str, Array]:
        """A draw of the latent sites. Idle slots hold a placeholder, with a height of 0."""
        drawn, (origin, length) = state.chain.chain.parameters, state.extent
        each, active = drawn.features.items, drawn.features.active
        origin, length = origin[..., None], length[..., None]
        sites = {
            "feature": active,
            "feature_centre": origin + length * jnp.where(active, each.centre, 0.5),
            "feature_width": length * jnp.where(active, jnp.exp(each.log_width), 0.5),
            "feature_kernel": jnp.where(active, each.kernel, 0),
            "feature_height": jnp.where(active, each.coefficient, 0),
            "feature_scale": drawn.coefficient_sd,
            "intercept": drawn.intercept,
            "sigma": drawn.sigma,
        }
        if len(self._kernels) > 1:
            sites["feature_kernel_probabilities"] = drawn.kernel_probabilities
        return sites

    @property
    def _kernels(self) -> Kernels:
        with jax.ensure_compile_time_eval():
            return resolve_dictionary(self.dictionary)

    def _parameters(self, values: Mapping[str, ArrayLike]) -> _model.Parameters:
        """The sites as the plain density takes them, with the active slots first."""
        sites = {name: jnp.asarray(value) for name, value in values.items()}
        if len(self._kernels) == 1:
            sites["feature_kernel_probabilities"] = jnp.ones(1)
        active = sites["feature"].astype(bool)
        order = jnp.argsort(~active)
        centre, width, kernel, height = (
            sites[f"feature_{name}"][order] for name in ("centre", "width", "kernel", "height")
        )
        return _model.Parameters(
            features=Padded(_model.Feature(centre, jnp.log(width), kernel, height), active.sum()),
            intercept=sites["intercept"],
            sigma=sites["sigma"],
            log_autocorrelation=jnp.array(-1.0),
            rate=jnp.array(1.0),
            kernel_probabilities=sites["feature_kernel_probabilities"],
            coefficient_sd=sites["feature_scale"],
        )


def _count(prior: Prior) -> dist.Distribution:
    """The number of features, with M integrated out."""
    return dist.GammaPoisson(prior.rate_shape, prior.rate_rate)


def _column(name: str, values: Any) -> Float[Array, " n"]:
    """The values as a JAX array. Traced ones can be checked only for their shape."""
    if np.ndim(values) != 1 or not len(values):
        raise InputError(
            f"{name} must be one column of numbers; got shape {np.shape(values)}. For several data "
            "sets, use jax.vmap."
        )
    if is_traced(values):
        return jnp.asarray(values, float)
    numbers = read_numbers(name, values)
    if len(missing := np.flatnonzero(np.isnan(numbers))):
        raise InputError(f"{name} is missing at row {missing[0]}. Drop such rows.")
    return jnp.asarray(numbers, float)


def _columns(x: Any, y: Any) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """x and y, if a curve can be fitted to them."""
    columns = _column("x", x), _column("y", y)
    if not MIN_POINTS <= len(x) == len(y):
        raise InputError(
            f"x has {len(x)} values and y has {len(y)}. They need the same number, and at least "
            f"{MIN_POINTS}."
        )
    if not is_traced(x):
        exact, dtype = read_numbers("x", x), columns[0].dtype
        if np.ptp(exact) <= len(x) * np.finfo(dtype).eps * np.abs(exact).max():
            raise InputError(
                f"x is constant, or varies too little for {dtype} to tell its rows apart. "
                "Subtract its least value, and give at least two different values."
            )
    return columns


curve = Curve()
