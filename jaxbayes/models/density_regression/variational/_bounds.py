"""Upper bounds on E log sum exp(z), the gate's normaliser, for independent normal z."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

ABSENT = -1e30
_TILT_VARIANCE, _PIVOT_STEPS = 8, 6


class Bound(NamedTuple):
    """`slope` is its derivative in each mean, and `spread` twice that in each variance.

    `bend` is a curvature in each mean that is safe when all of them move at once.
    """

    value: Float[Any, " rows"]
    slope: Float[Any, "k rows"]
    spread: Float[Any, "k rows"]
    bend: Float[Any, "k rows"]


def normalised(logits: Float[Array, "k rows"]) -> tuple[Array, Array]:
    """The log of the sum of their exponentials, and each one's share of it."""
    top = logits.max(0)
    # The floor keeps products of shares clear of subnormal numbers, which are slow.
    powers = lax.optimization_barrier(jnp.exp(jnp.maximum(logits - top, -40)))
    total = powers.sum(0)
    return top + jnp.log(total), powers * (1 / total)


def logsumexp(
    means: Float[Array, "k rows"], variances: Float[Array, "k rows"], active: Bool[Array, "k 1"]
) -> Bound:
    """Jensen's inequality, once a weighted sum of z is taken out (Knowles and Minka 2011).

    It holds for any weights, the `tilt`. A tilt of 0 charges for the leader's variance even where
    it cannot lose, which blurs the gate. The shares are the best tilt when the variances are small,
    and an overshoot when they are not.
    """
    means = jnp.where(active, means, ABSENT)
    guess = normalised(means + variances / 2)[1]
    typical = (guess * variances).sum(0)
    tilt = guess / (1 + typical / _TILT_VARIANCE)
    value, shares = normalised(means + (0.5 - tilt) * variances)
    value += (tilt**2 * variances).sum(0) / 2

    # The tilt moves with the means and variances. Autodiff of this makes a fit a fifth slower.
    by_log_tilt = tilt * variances * (tilt - shares)
    by_all = by_log_tilt.sum(0)
    by_typical = -by_all / (_TILT_VARIANCE + typical)
    by_logits = by_log_tilt + guess * (by_typical * (variances - typical) - by_all)
    spread = tilt**2 + shares * (1 - 2 * tilt) + by_logits + 2 * by_typical * guess
    return Bound(value, shares + by_logits, jnp.maximum(spread, 0), 2 * shares * (1 - shares))


def bouchard(
    means: Float[Array, "k rows"], variances: Float[Array, "k rows"], active: Bool[Array, "k 1"]
) -> Bound:
    """Bouchard (2007): logistic terms about a pivot (alpha), each under a parabola.

    It holds for any pivot. The best one lies near halfway from the leader to the rest.
    """

    def parabolas(pivot: Array) -> tuple[Array, Array]:
        """Where each touches (xi), and its curvature (twice lambda)."""
        touch = jnp.sqrt((means - pivot) ** 2 + variances + 1e-12)
        return touch, jnp.where(active, jnp.tanh(touch / 2) / (2 * touch), 0)

    def improve(_: Array, pivot: Array) -> Array:
        curvature = parabolas(pivot)[1]
        return (active.sum() / 2 - 1 + (curvature * means).sum(0)) / curvature.sum(0)

    present = jnp.where(active, means, ABSENT)
    leads = jnp.arange(len(means))[:, None] == present.argmax(0)
    rest = jax.nn.logsumexp(jnp.where(leads & (active.sum() > 1), ABSENT, present), 0)
    pivot = lax.fori_loop(0, _PIVOT_STEPS, improve, (present.max(0) + rest) / 2)
    touch, curvature = parabolas(pivot)
    terms = (means - pivot - touch) / 2 + jax.nn.softplus(touch)
    value = pivot + jnp.where(active, terms, 0).sum(0)
    return Bound(value, 0.5 + curvature * (means - pivot), curvature, curvature)


BOUNDS = {"logsumexp": logsumexp, "bouchard": bouchard}
