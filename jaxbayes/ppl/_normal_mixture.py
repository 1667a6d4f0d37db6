"""The prior of the deconvolution family, as a block for any likelihood."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError
from jaxbayes._limits import check_count
from jaxbayes.io._points import read_points
from jaxbayes.models.deconvolution._model import LARGEST_LOG_SD, Prior


class NormalMixture(dist.MixtureSameFamily):
    """A mixture of normals, whose components lie along the last axis."""

    def with_error(self, error_sd: ArrayLike) -> "NormalMixture":
        """The distribution of a value plus normal error, with the value integrated out.

        Args:
            error_sd: One number, or an array, whose shape becomes the batch shape.
        """
        check_error_sd(error_sd)
        parts = self.component_distribution
        sds = jnp.hypot(parts.scale, jnp.asarray(error_sd, float)[..., None])
        return NormalMixture(self.mixing_distribution, dist.Normal(parts.loc, sds))


def normal_mixture(
    name: str,
    *,
    max_components: int = 10,
    concentration: ArrayLike = 0.1,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> NormalMixture:
    """A distribution of unknown shape, inside a NumPyro model: `deconvolve`'s mixture of normals.

    Its latent sites add `_log_weight`, `_log_sd` and `_score` to `name`, which is itself left free.
    It records the components as `_weight`, `_mean` and `_sd`. Inside a plate, each member gets a
    mixture of its own, so call it outside the plate of the rows.

    Args:
        concentration: Of the weights' Dirichlet prior, on each component.
        loc, scale: Roughly the mean and sd of the values. They may be other sites.
    """
    check_count("max_components", max_components, 1)
    _check("concentration", concentration, "above 0", lambda a: a > 0)
    _check("loc", loc, "real", np.isreal)
    _check("scale", scale, "above 0", lambda a: a > 0)
    concentration, loc, scale = (
        jnp.asarray(a, float)[..., None] for a in (concentration, loc, scale)
    )

    def site(part: str, each: dist.Distribution) -> Array:
        shape = *each.batch_shape[:-1], max_components
        return numpyro.sample(f"{name}_{part}", each.expand(shape).to_event(1))

    prior = Prior()
    to_log_sd = transforms.AffineTransform(np.log(prior.rate) / 2, -0.5)
    log_weights = site("log_weight", _LogGamma(concentration))
    log_sds = site("log_sd", dist.TransformedDistribution(_LogGamma(prior.shape), to_log_sd))
    # The prior of a mean scales with its sd, which would be a funnel in each empty component.
    scores = site("score", dist.Normal(0, 1))
    sds = numpyro.deterministic(f"{name}_sd", scale * jnp.exp(jnp.minimum(log_sds, LARGEST_LOG_SD)))
    means = numpyro.deterministic(f"{name}_mean", loc + scores * sds / prior.mean_count**0.5)
    numpyro.deterministic(f"{name}_weight", jax.nn.softmax(log_weights))
    return NormalMixture(dist.Categorical(logits=log_weights), dist.Normal(means, sds))


def check_error_sd(error_sd: ArrayLike) -> None:
    """Raise an `InputError` unless these could be sds. Traced ones cannot be checked."""
    _check("error_sd", error_sd, "0 or more", lambda a: a >= 0)


def _check(name: str, values: Any, rule: str, holds: Callable[[np.ndarray], np.ndarray]) -> None:
    if is_traced(values):
        return
    numbers = read_points(name, values)
    if (bad := ~(np.isfinite(numbers) & holds(numbers))).any():
        where = f" at position {np.flatnonzero(bad)[0]}" if bad.ndim else ""
        raise InputError(f"{name} must be finite and {rule}; got {numbers[bad][0]}{where}.")


class _LogGamma(dist.Distribution):
    """The log of a gamma variable of rate 1. At small shapes the variable itself underflows."""

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive}
    reparametrized_params: ClassVar[list[str]] = ["concentration"]
    support = constraints.real

    def __init__(self, concentration: ArrayLike) -> None:
        self.concentration = concentration
        super().__init__(batch_shape=jnp.shape(concentration))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return jax.random.loggamma(key, self.concentration, sample_shape + self.batch_shape)

    def log_prob(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.concentration * value - jnp.exp(value) - gammaln(self.concentration)
