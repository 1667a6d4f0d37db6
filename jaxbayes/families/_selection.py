"""Variable selection as a NumPyro model, a log-density and an engine."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist
from scipy import special, stats

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_integer
from jaxbayes._limits import check_count
from jaxbayes.families._family import Family
from jaxbayes.infer import Engine
from jaxbayes.infer._gamma import draw_gamma
from jaxbayes.infer._precision import precise_engine
from jaxbayes.models.selection import _model
from jaxbayes.models.selection._model import Design, dot
from jaxbayes.models.selection._settings import check_expected_size, largest_model, read_prior
from jaxbayes.models.selection.collapsed import _pure
from jaxbayes.models.selection.collapsed._active import EMPTY
from jaxbayes.ppl._priors import spike_and_slab

# The fit's priors on the intercept and log sigma are flat, and a model cannot simulate from those.
# These are as good as flat wherever the posterior of standardised data lies.
INTERCEPT_SD, SIGMA_RANGE = 10.0, (1e-4, 100.0)
_SITES = "intercept", "sigma", "rate", "coefficients_active", "coefficients_slab"
_FEWEST_ROWS = 4


class State(NamedTuple):
    """The walkers with their data, and a draw from the first of them.

    Attributes:
        means: Of the columns and then y.
        draw: The model's latent sites.
    """

    walkers: _pure.Walkers
    means: Float[Array, " p+1"]
    draw: dict[str, Array]


class Info(NamedTuple):
    """What all the walkers say after one sweep. Average it over the sweeps.

    Attributes:
        inclusion: Each column's probability given the rest, averaged over the walkers.
        coefficients: Their mean, with 0 for a walker that leaves the column out.
        overflow: The share of them that hold `max_variables` columns, if the table has room for
            more. A fit grows once this averages over 0.005.
    """

    inclusion: Float[Array, " p"]
    coefficients: Float[Array, " p"]
    overflow: Float[Array, ""]


@dataclass(frozen=True)
class Selection(Family):
    """Linear regression with a spike-and-slab prior, for X of (row, column) and y.

    Attributes:
        expected_size, slab_scale: As for `select_variables`.
        max_variables: The most columns in a model. It does not grow, as it does in a fit.
        particles: In each of the engine's two populations.
    """

    expected_size: float | None = None
    slab_scale: float | None = None
    max_variables: int = 32
    particles: int = 32

    def __post_init__(self) -> None:
        for name in "expected_size", "slab_scale":
            object.__setattr__(self, name, read_prior(name, getattr(self, name)))
        check_integer("max_variables", self.max_variables, 1)
        check_count("particles", self.particles, 2)

    def model(self, X: ArrayLike, y: ArrayLike | None = None) -> None:
        """The sites are intercept, sigma, rate (lambda) and the block `coefficients`."""
        x, response = _read(X, y)
        prior = self._prior(x)
        intercept = numpyro.sample("intercept", dist.Normal(0, INTERCEPT_SD))
        sigma = numpyro.sample("sigma", dist.LogUniform(*SIGMA_RANGE))
        rate = numpyro.sample("rate", dist.Exponential(prior.scale))
        coefficients = spike_and_slab(
            "coefficients",
            prior.candidates,
            slab=dist.Laplace(0, sigma / rate),
            count=dist.CategoricalLogits(jnp.array(self._log_sizes(prior), float)),
        )
        numpyro.sample("y", dist.Normal(intercept + dot(x, coefficients), sigma), obs=response)

    def log_density(self, values: dict[str, Any], X: ArrayLike, y: ArrayLike) -> Float[Array, ""]:
        """The model's, with every constant. A column that is out still has its slab's density."""
        if missing := [name for name in _SITES if name not in values]:
            raise InputError(f"values lacks the site {missing[0]!r}. Give all of {list(_SITES)}.")
        x, response = _read_both(X, y)
        prior = self._prior(x)
        intercept, sigma, rate, active, slab = (jnp.asarray(values[name]) for name in _SITES)
        active, effects = active.astype(bool), slab / sigma
        size, log_sizes = active.sum(), self._log_sizes(prior)
        design = prior._replace(columns=x.T, y=response - intercept, freedom=len(x))
        # It lacks the normal's constant and has a least misfit. It is a density of the effects, not
        # the coefficients, with lambda integrated out and no limit on the size.
        total = _model.log_density(design, active, effects, sigma)
        total += design.least_misfit / (2 * sigma**2) - len(x) * np.log(2 * np.pi) / 2
        total -= size * jnp.log(sigma) + special.logsumexp(log_sizes)
        total += dist.Gamma(*_rate_posterior(prior, active, effects)).log_prob(rate)
        total += jnp.where(active, 0, dist.Laplace(0, sigma / rate).log_prob(slab)).sum()
        total += dist.Normal(0, INTERCEPT_SD).log_prob(intercept)
        total += dist.LogUniform(*SIGMA_RANGE, validate_args=False).log_prob(sigma)
        possible = (size < len(log_sizes)) & (sigma >= SIGMA_RANGE[0]) & (sigma <= SIGMA_RANGE[1])
        return jnp.where(possible & (rate > 0), total, -jnp.inf)

    @property
    def engine(self) -> Engine:
        """The method "collapsed". `init` anneals, and a step is a Gibbs sweep of every walker."""
        return precise_engine(self._init, _step)

    def values(self, state: State) -> dict[str, Array]:
        """A draw from the first walker. The slab of a column that is out comes from its prior."""
        return dict(state.draw)

    def _init(self, key: Array, X: ArrayLike, y: ArrayLike) -> State:
        x, response = _read_both(X, y)
        if len(x) < _FEWEST_ROWS:
            raise InputError(f"Too few rows: X has {len(x)}, and selection needs {_FEWEST_ROWS}.")
        table, (start_key, draw_key) = jnp.vstack([x.T, response]), jax.random.split(key)
        means = table.mean(1)
        table = _pure.shorten(table - means[:, None])
        design = self._prior(x)._replace(columns=table[:-1], y=table[-1])
        walkers = _pure.start(start_key, design, int(self.particles), self._capacity(design))
        return State(walkers, means, _draw(draw_key, walkers, means))

    def _prior(self, x: Array) -> Design:
        """A design that has the table's sizes, but none of its values."""
        rows, columns = x.shape
        check_expected_size(self.expected_size, columns)
        return Design(None, None, columns, rows - 1.0, self.expected_size, self.slab_scale)

    def _capacity(self, prior: Design) -> int:
        return max(min(largest_model(prior), int(self.max_variables)), 0)

    def _log_sizes(self, prior: Design) -> np.ndarray:
        """The prior of each size that a model may have, before it is normalised over those."""
        sizes = np.arange(self._capacity(prior) + 1)
        return stats.betabinom.logpmf(sizes, prior.candidates, 1, prior.sparsity)


def _step(key: Array, state: State) -> tuple[State, Info]:
    sweep_key, draw_key = jax.random.split(key)
    walkers, chances = _pure.sweep(sweep_key, state.walkers)
    design, (slots, effects, sigma) = walkers
    coefficients = jax.vmap(_by_column, (None, 0, 0))(design, slots, effects * sigma[:, None])
    could_grow = slots.shape[1] < jnp.minimum(design.candidates, design.freedom - 1)
    full = could_grow & (slots != EMPTY).all(1)
    info = Info(chances.mean(0), coefficients.mean(0), full.mean(dtype=sigma.dtype))
    return State(walkers, state.means, _draw(draw_key, walkers, state.means)), info


def _draw(key: Array, walkers: _pure.Walkers, means: Array) -> dict[str, Array]:
    """The first walker's point, with draws of what it leaves out."""
    rate_key, level_key, slab_key = jax.random.split(key, 3)
    design, (slots, effects, sigma) = walkers.design, (a[0] for a in walkers.points)
    active, effects = _by_column(design, slots, slots != EMPTY), _by_column(design, slots, effects)
    shape, scale = _rate_posterior(design, active, effects)
    rate = draw_gamma(rate_key, shape[None])[0] / scale
    level = means[-1] + sigma * jax.random.normal(level_key) / jnp.sqrt(design.freedom + 1)
    slab = sigma * jnp.where(active, effects, jax.random.laplace(slab_key, active.shape) / rate)
    intercept = level - sigma * dot(effects, means[:-1])
    return dict(zip(_SITES, (intercept, sigma, rate, active, slab), strict=True))


def _rate_posterior(design: Design, active: Array, effects: Array) -> tuple[Array, Array]:
    """The shape and rate of lambda's gamma distribution, given the effects that are in."""
    return active.sum(dtype=effects.dtype) + 1, design.scale + jnp.abs(effects * active).sum()


def _by_column(design: Design, slots: Array, values: Array) -> Array:
    """From a value for each slot, with 0 for a column that is in none."""
    zeros = jnp.zeros(len(design.columns), values.dtype)
    return zeros.at[slots].set(values, mode="drop", wrap_negative_indices=False)


def _read(X: Any, y: Any) -> tuple[Array, Array | None]:
    x = _numbers("X", X)
    if x.ndim != 2 or not x.shape[1]:
        raise InputError(f"X must be a matrix of (row, column); got the shape {x.shape}.")
    response = None if y is None else _numbers("y", y)
    if response is not None and response.shape != x.shape[:1]:
        raise InputError(
            f"y must have one number for each of X's {len(x)} rows; got the shape "
            f"{response.shape}. Use jax.vmap for several data sets."
        )
    return x, response


def _read_both(X: Any, y: Any) -> tuple[Array, Array]:
    x, response = _read(X, y)
    if response is None:
        raise InputError("y is None. Only the model can do without it.")
    return x, response


def _numbers(name: str, values: Any) -> Array:
    if not is_traced(values):
        try:
            values = np.asarray(values, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold only numbers. Encode any text first.") from None
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]
            raise InputError(f"{name} is missing or infinite at row {row}. Leave that row out.")
    return jnp.asarray(values, float)


selection = Selection()
