"""The part of the verdict that JAX can compute, for a fit under `jit` or `vmap`.

R-hat and ESS are those of runtime/_diagnostics.py. The checks of the features' values and of
model orders are left out, since their sizes depend on the draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxbayes.ppl._convergence import MOST_DIVERGING
from jaxbayes.ppl._round_trips import has_few_round_trips, has_vague_evidence
from jaxbayes.ppl._summary import capacity_warnings
from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.fit._verdict import is_too_short
from jaxbayes.runtime._diagnostics import MIN_ESS, r_hat_limit


def traced_verdict(result: Result) -> Bool[Array, "..."]:
    """Whether nothing is amiss, for each data set that the result holds."""
    if result.batch_shape:
        return jax.vmap(traced_verdict)(result)
    if result.warnings or (is_too_short(result) and not result.is_variational):
        return jnp.array(False)
    faults = [
        *(block.has_gaps for block in result.blocks.values()),
        *capacity_warnings(result.blocks, result.samples).values(),
        *result.flags.values(),
        ~jnp.isfinite(result.log_likelihood).all(),
        *([] if result.is_variational else _faults_of_chains(result)),
    ]
    return ~jnp.array(faults, bool).any()


def _faults_of_chains(result: Result) -> list[Any]:
    size, nested = result.log_likelihood.size, result.subchain_draws()
    outer = [jnp.reshape(result.samples[name], (size, -1)) for name in result.outer]
    counts = [result.samples[name].sum(-1) for name in result.blocks]
    scalars = [jnp.reshape(a, (size, 1)) for a in (*counts, result.log_likelihood)]
    traces = jnp.concatenate([*scalars, *outer], 1, dtype=float).T
    r_hat, ess = jax.vmap(lambda trace: r_hat_and_ess(result, trace))(traces)
    continuous = [a[nested] for a in outer if jnp.issubdtype(a.dtype, jnp.floating) and a.size]
    return [
        ~(jnp.isfinite(traces).all() & (r_hat <= r_hat_limit(result.subchains)).all()),
        ~(ess >= MIN_ESS).all(),
        jnp.mean(result.diverging) > MOST_DIVERGING,
        *((a == a[:, :, :1]).all() for a in continuous),
        has_few_round_trips(result.record),
        has_vague_evidence(result.record),
    ]


def r_hat_and_ess(result: Result, trace: Float[Array, " draws"]) -> tuple[Array, Array]:
    """Of one number in the draws of all chains."""
    halves = trace[result.halves()]
    folded = jnp.abs(halves - jnp.median(halves))
    scores, folded_scores = jax.vmap(_normal_scores)(jnp.stack([halves, folded]))
    r_hat = jnp.maximum(_r_hat(scores), _r_hat(folded_scores))
    if result.subchains == 1:
        ess = _ess(scores)
    else:
        scores = _normal_scores(trace[result.subchain_draws()])
        means = scores.mean(-1)
        ess = means.size * scores.var() / means.var(ddof=1)
    return r_hat, jnp.where((jnp.ptp(scores) > 0) & (ess > 0), ess, jnp.inf).clip(max=scores.size)


def _normal_scores(values: Array) -> Array:
    ordered = jnp.sort(values.ravel())
    first, last = (jnp.searchsorted(ordered, values, side) for side in ("left", "right"))
    return ndtri(((first + last + 1) / 2 - 3 / 8) / (values.size + 1 / 4))


def _variances(halves: Float[Array, "halves draws"]) -> tuple[Array, Array]:
    """That within a half, and the estimate of the posterior's."""
    within = halves.var(1, ddof=1).mean()
    return within, within * (1 - 1 / halves.shape[1]) + halves.mean(1).var(ddof=1)


def _r_hat(halves: Float[Array, "halves draws"]) -> Array:
    within, pooled = _variances(halves)
    return jnp.where(jnp.ptp(halves) > 0, jnp.sqrt(pooled / within), 1)


def _ess(halves: Float[Array, "halves draws"]) -> Array:
    """By Geyer's initial monotone sequence."""
    length = halves.shape[1]
    spectrum = jnp.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)
    covariances = jnp.fft.irfft(jnp.square(jnp.abs(spectrum)).mean(0))[:length] / length
    within, pooled = _variances(halves)
    correlations = (1 - (within - covariances) / pooled).at[0].set(1)
    pairs = correlations[:-1:2] + correlations[1::2]
    return halves.size / (2 * (pairs[0] + jax.lax.cummin(pairs[1:].clip(0)).sum()) - 1)
