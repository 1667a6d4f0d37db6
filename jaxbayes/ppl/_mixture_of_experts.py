"""The prior of the density regression family, as a block for any NumPyro model."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError
from jaxbayes._limits import check_count
from jaxbayes.infer._precision import in_full_precision
from jaxbayes.ppl._features import features
from jaxbayes.ppl._totals import total


@in_full_precision
def mixture_of_experts(
    name: str,
    X: Float[ArrayLike, "rows ..."],
    *,
    count: dist.Distribution | None = None,
    capacity: int = 8,
    noise_scale: ArrayLike = 0.1,
    noise_shape: ArrayLike = 1.0,
    slope_scale: ArrayLike = 10.0,
    gate_scale: ArrayLike = 10.0,
) -> dist.Distribution:
    """The distribution of each row's value under an unknown number of gated linear regressions.

    Observe it, or sample a latent site from it, inside a NumPyro model. The block is `name`. Its
    sites add `_precision`, `_coefficients` and `_gate` to that, and the last two have the intercept
    first. The defaults suit columns and values with a mean near 0 and an sd near 1. X and each of
    the last four arguments may be another site.

    Args:
        X: One column, or a matrix with a row for each case.
        count: The prior of the number of experts, which must not allow 0. None is uniform.
        noise_scale, noise_shape: An expert's noise precision is Gamma(shape, shape x scale^2). Its
            intercept has a prior sd of its noise sd over `noise_scale`.
        slope_scale: The prior sd of an expert's slopes, in its noise sds: one, or one a column.
        gate_scale: The prior sd of the gate's coefficients: one, or one for each of them.
    """
    check_count("capacity", capacity, 1)
    x = with_constant(X)
    width = x.shape[1]
    scale, shape = _positive("noise_scale", noise_scale), _positive("noise_shape", noise_shape)
    scales = jnp.append(1 / scale, _positive("slope_scale", slope_scale, width - 1))
    gate_scales = _positive("gate_scale", gate_scale, width)
    count = any_count(capacity) if count is None else count
    _check_never_empty(count)
    with features(name, count, capacity) as active:
        precision = numpyro.sample(f"{name}_precision", dist.Gamma(shape, shape * scale**2))
        sd = jnp.asarray(precision) ** -0.5
        of_coefficients = dist.Normal(0, sd[:, None] * scales).to_event(1)
        coefficients = numpyro.sample(f"{name}_coefficients", of_coefficients)
        gate = numpyro.sample(f"{name}_gate", dist.Normal(0, gate_scales).to_event(1))
    return GatedNormals(active, x @ jnp.transpose(gate), x @ jnp.transpose(coefficients), sd)


def any_count(capacity: int) -> dist.Distribution:
    """The prior that the fit's search implies: every number of experts is as likely."""
    return dist.DiscreteUniform(1, capacity)


def with_constant(X: Any) -> Float[Array, "rows width"]:
    """X as a matrix of floats, after a first column of ones."""
    try:
        x = jnp.asarray(X if isinstance(X, jax.Array) else np.asarray(X, float), float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "X must be an array of numbers. Turn text into indicators, and join traced columns "
            "with jnp.column_stack."
        ) from error
    if x.ndim not in (1, 2) or not x.size:
        raise InputError(
            f"X must be one column, or a matrix with a row for each case; got the shape {x.shape}."
        )
    return jnp.column_stack([jnp.ones(len(x)), x])


class GatedNormals(dist.Distribution):
    """A mixture of normals for each row, whose weights are the softmax of the active `logits`.

    Unlike `MixtureSameFamily` it sees the slots through `total`, so a move costs one expert's work.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    pytree_data_fields = ("active", "logits", "locations", "sds")

    def __init__(
        self,
        active: Bool[Array, " slots"],
        logits: Float[Array, "rows slots"],
        locations: Float[Array, "rows slots"],
        sds: Float[Array, " slots"],
    ) -> None:
        self.active, self.logits, self.locations, self.sds = active, logits, locations, sds
        super().__init__(batch_shape=logits.shape[:-1])

    def log_prob(self, value: ArrayLike) -> Float[Array, "... rows"]:
        experts = stats.norm.logpdf(jnp.asarray(value)[..., None], self.locations, self.sds)
        joint = total(self.active, self.logits + experts, log=True)
        return joint - total(self.active, self.logits, log=True)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... rows"]:
        return self._plain().sample(key, sample_shape)

    def cdf(self, value: ArrayLike) -> Float[Array, "... rows"]:
        return self._plain().cdf(value)

    @property
    def mean(self) -> Float[Array, " rows"]:
        return self._plain().mean

    @property
    def variance(self) -> Float[Array, " rows"]:
        return self._plain().variance

    def _plain(self) -> dist.MixtureSameFamily:
        gate = dist.Categorical(probs=jax.nn.softmax(self.logits, where=self.active))
        return dist.MixtureSameFamily(gate, dist.Normal(self.locations, self.sds))


def _positive(name: str, value: Any, size: int | None = None) -> Array:
    """One number, or with a `size` that many. A traced value is checked for its shape alone."""
    shape = () if size is None else (size,)
    try:
        values = value if is_traced(value) else np.asarray(value, float)
        usable = jnp.shape(values) in ((), shape) and (
            is_traced(values) or bool(np.all((values > 0) & (values < np.inf)))
        )
    except (TypeError, ValueError):
        usable = False
    if not usable:
        many = f", or {size} of them" * (size is not None)
        raise InputError(f"{name} must be a positive number{many}; got {value!r}.")
    return jnp.broadcast_to(jnp.asarray(values, float), shape)


def _check_never_empty(count: Any) -> None:
    """With no expert a row has no distribution. `features` names the other mistakes."""
    if not isinstance(count, dist.Distribution) or count.shape() or is_traced(count):
        return
    with jax.ensure_compile_time_eval():
        if count.support.is_discrete and count.support(0) and count.log_prob(0) > -30:
            raise InputError(
                "count must not allow 0 experts. Give, say, dist.DiscreteUniform(1, 4), or a "
                "dist.Categorical whose first probability is 0."
            )
