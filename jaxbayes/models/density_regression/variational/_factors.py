"""The variational factors, their distance from the prior, and one coordinate step of them all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes.infer._divergences import gamma_divergence
from jaxbayes.models.density_regression._model import Prior
from jaxbayes.runtime.placement._devices import is_cpu, local_devices

# The leading axis of the factors has the first two, and that of `Sums.outer` all three.
EXPERT, GATE, GATE_STEP = 0, 1, 2
_MOST_UNROLLED, _LEAST_COUNT = 16, 0.5


class Factors(NamedTuple):
    """Normal factors for the experts' and the gate's coefficients, and gamma ones for the noise.

    An expert's `precision` is a multiple of its noise precision. `covariance` is its inverse.
    """

    active: Bool[Any, " k"]
    mean: Float[Any, "2 k d"]
    precision: Float[Any, "2 k d d"]
    covariance: Float[Any, "2 k d d"]
    log_determinant: Float[Any, "2 k"]
    shape: Float[Any, " k"]
    rate: Float[Any, " k"]
    ridges: Float[Any, "2 d"]


class Sums(NamedTuple):
    """What the rows say at given factors. `fit` is their part of the ELBO.

    `outer` are weighted sums of x x': for the experts, the gate's precision and its Newton step.
    """

    fit: Float[Any, ""]
    gradient: Float[Any, "2 k d"]
    outer: Float[Any, "3 k d d"]
    squares: Float[Any, " k"]


def present(factors: Factors) -> Bool[Array, "2 k"]:
    """One expert has no gate."""
    return jnp.stack([factors.active, factors.active & (factors.active.sum() > 1)])


def occupied(factors: Factors, prior_shape: ArrayLike) -> Bool[Any, " k"]:
    """The experts that have rows. Each row adds a half to the shape of its expert's noise."""
    return factors.active & (2 * (factors.shape - prior_shape) >= _LEAST_COUNT)


def divergence(prior: Prior, factors: Factors) -> Float[Array, ""]:
    """KL from all the factors to their prior."""
    ridges = factors.ridges[:, None]
    moments = ridges * (_scaled_squares(factors) + _diagonal(factors.covariance))
    normals = ((moments - 1 - jnp.log(ridges)).sum(-1) + factors.log_determinant) / 2
    noise = gamma_divergence(factors.shape, factors.rate, prior.shape, prior.rate)
    return normals.sum(where=present(factors)) + noise.sum(where=factors.active)


def moved(prior: Prior, factors: Factors, sums: Sums, share: ArrayLike, learn: Array) -> Factors:
    """Go a `share` of the way to each factor's optimum, in its natural parameters."""

    def towards(old: Array, new: Array) -> Array:
        return old + share * (new - old)

    logs = towards(jnp.log(factors.ridges), jnp.log(_best_ridges(prior, factors)))
    ridges = jnp.where(learn, jnp.exp(logs), factors.ridges)
    identity = jnp.eye(ridges.shape[1])
    # A hundred roundings more on the diagonal keep collinear columns invertible.
    targets = sums.outer * (1 + 100 * jnp.finfo(sums.outer.dtype).eps * identity)
    targets += jnp.stack([*ridges, ridges[GATE]])[:, None, None] * identity
    # The factors follow a change of prior at once, or a short step could lower the ELBO.
    tightening = (ridges - factors.ridges)[:, None]
    of_factors, of_gate_step = targets[:GATE_STEP], targets[GATE_STEP:]
    precision = towards(factors.precision + tightening[..., None] * identity, of_factors)
    inverses, log_determinants = inverted(jnp.concatenate([precision, of_gate_step]))

    pull = tightening * factors.mean
    gradient = share * (sums.gradient - factors.ridges[:, None] * factors.mean) - pull
    # EXPERT and GATE_STEP, by slices: with `split` and `stack` a fit is a fifth slower on JAX 0.12.
    step = (inverses[::GATE_STEP] * gradient[..., None, :]).sum(-1)
    squares = sums.squares + (factors.ridges[EXPERT] * factors.mean[EXPERT] ** 2).sum(-1)
    rate = towards(factors.rate, prior.rate + squares / 2)
    rate += (pull * factors.mean - step * gradient)[EXPERT].sum(-1) / 2
    return Factors(
        active=factors.active,
        mean=jnp.where(present(factors)[..., None], factors.mean + step, 0),
        precision=precision,
        covariance=inverses[:GATE_STEP],
        log_determinant=log_determinants[:GATE_STEP],
        shape=towards(factors.shape, prior.shape + sums.outer[EXPERT, :, 0, 0] / 2),
        rate=jnp.maximum(rate, prior.rate),
        ridges=ridges,
    )


def _best_ridges(prior: Prior, factors: Factors) -> Float[Array, "2 d"]:
    """MacKay's (1992) update: the coefficients that the data determine, over their squares."""
    counted = present(factors)[..., None]
    determined = 1 - factors.ridges[:, None] * _diagonal(factors.covariance)
    squares = _scaled_squares(factors).sum(1, where=counted)
    ridges = (jnp.maximum(determined, 0).sum(1, where=counted) + 1e-12) / (squares + 1e-24)
    return jnp.clip(ridges, prior.least, prior.most)


def _scaled_squares(factors: Factors) -> Float[Array, "2 k d"]:
    """The coefficients' squared means, those of an expert times its noise precision."""
    scales = jnp.stack([factors.shape / factors.rate, jnp.ones_like(factors.rate)])
    return scales[..., None] * factors.mean**2


def _diagonal(matrices: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def inverted(matrices: Float[Array, "... d d"]) -> tuple[Array, Array]:
    """Inverses of positive definite matrices, and the logs of their determinants, by sweeping."""
    size = matrices.shape[-1]

    def sweep(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, logs = state
        row, here = lax.dynamic_index_in_dim(swept, j, -2, False), jnp.arange(size) == j
        pivot = lax.dynamic_index_in_dim(row, j, -1)
        row = jnp.where(here, -1, row) * lax.rsqrt(pivot)
        kept = jnp.where(here | here[:, None], 0, swept)
        return kept - row[..., None] * row[..., None, :], logs + jnp.log(pivot[..., 0])

    # On an accelerator, a turn of a loop costs four launches.
    unroll = 1 if is_cpu(local_devices()) else min(size, _MOST_UNROLLED)
    start = matrices, jnp.zeros(matrices.shape[:-2])
    swept, logs = lax.fori_loop(0, size, sweep, start, unroll=unroll)
    return -swept, logs
