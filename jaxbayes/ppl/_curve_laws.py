"""The priors of a curve as NumPyro distributions: those of one feature, and that of the noise."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms
from scipy import special

from jaxbayes._errors import InputError
from jaxbayes.infer._gamma import draw_gamma
from jaxbayes.models.curves._prior import (
    WIDEST_WAVELET,
    ZETA,
    Prior,
    ScalePrior,
    centre_quantile,
    log_centre_density,
)
from jaxbayes.models.curves._traced_prior import Extent, prior_in_units
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.dictionary._resolve import only_wavelets

# The prior of sigma is so vague that many of its draws would overflow, so it is cut off. A
# standardised y leaves next to no posterior mass beyond this.
LARGEST_SIGMA = 100.0
# Over a tenth of the prior lies below the cut, so these all miss less than once in a million.
_SIGMA_ATTEMPTS = 128


class Laws(NamedTuple):
    """The prior of each of a feature's sites."""

    centre: dist.Distribution
    width: dist.Distribution
    kernel: dist.Distribution
    height: dist.Distribution


def plain_laws(kernels: Kernels, scale: ArrayLike | None, narrowest: float | None) -> Laws:
    """They depend on neither x nor any other site."""
    least = narrowest or 0.005
    return Laws(
        dist.Uniform(0, 1),
        dist.DoublyTruncatedPowerLaw(ZETA - 2, least, WIDEST_WAVELET)
        if only_wavelets(kernels)
        else dist.LogUniform(least, 1.0),
        dist.DiscreteUniform(0, len(kernels) - 1),
        dist.Normal(0, 1.0 if scale is None else scale),
    )


def family_laws(
    name: str,
    kernels: Kernels,
    x: Float[Array, "..."],
    extent: Extent,
    scale: ArrayLike | None,
    narrowest: float | None,
) -> Laws:
    """Those of `fit_curve`. This samples the two sites that they depend on."""
    check_has_density(kernels)
    prior, chances = prior_in_units(x, extent), jnp.ones(1)
    if len(kernels) > 1:
        concentration = jnp.full(len(kernels), prior.kernel_concentration)
        chances = numpyro.sample(f"{name}_kernel_probabilities", dist.Dirichlet(concentration))
    if scale is None:
        scale = numpyro.sample(f"{name}_scale", root_inverse_gamma(prior.coefficient_sd))
    least = jnp.exp(prior.min_log_width) if narrowest is None else narrowest * extent.length
    widths = dist.LogUniform(least, extent.length)
    return Laws(Centres(prior), widths, dist.Categorical(chances), dist.Normal(0, scale))


def check_has_density(kernels: Kernels) -> None:
    """Refuse a dictionary for which the prior of `fit_curve` cannot be written as sites."""
    if only_wavelets(kernels):
        raise InputError(
            "dictionary has only wavelets. The family's prior then puts centres exactly on the "
            "rows, which a NumPyro site cannot. Add a kernel, as in ['wavelets', 'step'], or use "
            "fit_curve, or levy_curve with prior='plain'."
        )


def root_inverse_gamma(prior: ScalePrior) -> dist.Distribution:
    """The distribution of a scale whose square is inverse gamma."""
    squares = dist.InverseGamma(prior.shape, prior.scale)
    return dist.TransformedDistribution(squares, transforms.PowerTransform(0.5))


class Centres(dist.Distribution):
    """Equally likely to fall between any two neighbouring knots of the prior, and uniform there."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("prior",)

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.prior.centre_knots[0], self.prior.centre_knots[-1])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return centre_quantile(self.prior, jax.random.uniform(key, sample_shape))

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return log_centre_density(self.prior, jnp.asarray(value))


class NoiseScale(dist.Distribution):
    """`root_inverse_gamma` up to `LARGEST_SIGMA`, for a prior of Python numbers."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.interval(0.0, LARGEST_SIGMA)
    pytree_aux_fields = ("prior",)

    def __init__(self, prior: ScalePrior) -> None:
        self.prior = prior
        super().__init__()

    @property
    def log_mass(self) -> float:
        """What the uncut distribution has below the cut."""
        mass = special.gammaincc(self.prior.shape, self.prior.scale / LARGEST_SIGMA**2)
        return float(np.log(mass))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        gammas = draw_gamma(key, jnp.full((*sample_shape, _SIGMA_ATTEMPTS), self.prior.shape))
        draws = jnp.sqrt(self.prior.scale / gammas)
        first = (draws < LARGEST_SIGMA).argmax(-1, keepdims=True)
        return jnp.minimum(jnp.take_along_axis(draws, first, -1)[..., 0], LARGEST_SIGMA)

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        uncut = root_inverse_gamma(self.prior).log_prob(value)
        return jnp.where(jnp.asarray(value) <= LARGEST_SIGMA, uncut - self.log_mass, -jnp.inf)
