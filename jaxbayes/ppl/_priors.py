"""The priors of the curve and selection families, as blocks for any likelihood."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_choice, check_probability
from jaxbayes._limits import check_count
from jaxbayes.models.curves._traced_prior import Extent, extent_of
from jaxbayes.models.curves.dictionary._kernels import Kernel
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.ppl._curve_laws import family_laws, plain_laws
from jaxbayes.ppl._features import block_of_slots, features
from jaxbayes.ppl._totals import total


def levy_curve(
    name: str,
    x: Float[ArrayLike, "..."],
    span: tuple[float, float] | None = None,
    *,
    dictionary: str | Kernel | Iterable[str | Kernel] = "kernels",
    count: dist.Distribution | None = None,
    capacity: int = 24,
    scale: ArrayLike | None = None,
    narrowest: float | None = None,
    prior: str = "plain",
) -> Float[Array, "..."]:
    """A sum of an unknown number of kernels or wavelets, at x, inside a NumPyro model.

    The block is `name`. Its sites add `_centre`, `_width`, `_kernel` and `_height` to that, and
    their centres and widths are shares of the span.

    Args:
        span: The range of the centres. It is fixed, so that the curve is the same at new x. The
            family's prior can do without: it then takes the range of x, and centres and widths
            are in the units of x.
        dictionary: As for `fit_curve`.
        count: The prior of their number. None is geometric, with a mean of 10.
        scale: The sd of the heights, which may be another site. None is 1, or under the family's
            prior the site `name + "_scale"`.
        narrowest: The least width, as a share of the span. None is 0.005, or under the family's
            prior a quarter of the spacing of x.
        prior: "plain" makes all centres and all shapes equally likely. "family" is the default of
            `fit_curve`, for a curve of sd about 1. It favours centres where x is crowded, and
            learns the shapes' chances as the site `name + "_kernel_probabilities"`.
    """
    check_choice("prior", prior, ["plain", "family"])
    if narrowest is not None:
        check_probability("narrowest", narrowest)
    with jax.ensure_compile_time_eval():
        kernels = resolve_dictionary(dictionary)
    if prior == "plain":
        places = _shares(x, span)
        laws = plain_laws(kernels, scale, narrowest)
    else:
        places = jnp.asarray(x, float) if span is None else _shares(x, span)
        extent = extent_of(places) if span is None else Extent(0.0, 1.0)
        laws = family_laws(name, kernels, places, extent, scale, narrowest)
    with features(name, dist.Geometric(1 / 11) if count is None else count, capacity) as active:
        centre = numpyro.sample(f"{name}_centre", laws.centre)
        width = numpyro.sample(f"{name}_width", laws.width)
        kind = numpyro.sample(f"{name}_kernel", laws.kernel)
        height = numpyro.sample(f"{name}_height", laws.height)
    z = (places[..., None] - centre) / width
    shapes = sum(jnp.where(kind == i, kernel.profile(z), 0) for i, kernel in enumerate(kernels))
    return total(active, height * shapes)


def _shares(x: Float[ArrayLike, "..."], span: Any) -> Float[Array, "..."]:
    """How far along the span each x lies."""
    if np.shape(span) != (2,) or not (is_traced(span) or -np.inf < span[0] < span[1] < np.inf):
        raise InputError(f"span must be two rising numbers, such as (0, 1); got {span!r}.")
    # NumPy's x is shifted in float64, since time stamps do not fit float32.
    shifted = (x if isinstance(x, jax.Array) else np.asarray(x, float)) - span[0]
    return jnp.asarray(shifted / (span[1] - span[0]))


def spike_and_slab(
    name: str, size: int, *, slab: Any = None, count: dist.Distribution | None = None
) -> Float[Array, " size"]:
    """Coefficients of which an unknown few are not 0, inside a NumPyro model.

    They are recorded as `name`. The block is `name + "_active"`, with a site `name + "_slab"`.

    Args:
        slab: The prior of a coefficient that is in. None is standard normal.
        count: The prior of their number. None puts each in with a chance that is Beta(1, size).
    """
    check_count("size", size, 1)
    slab = dist.Normal(0, 1) if slab is None else slab
    if (
        not isinstance(slab, dist.Distribution)
        or slab.shape() not in ((), (size,))
        or slab.event_shape
    ):
        raise InputError(f"slab must be the distribution of one number, or {size}; got {slab!r}.")
    count = dist.BetaBinomial(1, size, size) if count is None else count
    with block_of_slots(f"{name}_active", count, size) as active:
        values = numpyro.sample(f"{name}_slab", slab)
    return numpyro.deterministic(name, jnp.where(active, values, 0))
