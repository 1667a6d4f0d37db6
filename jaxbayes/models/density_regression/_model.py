"""The model as a plain log-density: a softmax gate chooses among linear-Gaussian experts.

Everything is in standardised units, and the first column of x is the constant 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float


class Rows(NamedTuple):
    """`blur` is the variance of the rounding in y. Padding has a `weight` of 0."""

    weight: Float[Any, "*blocks rows"]
    x: Float[Any, "*blocks d rows"]
    y: Float[Any, "*blocks rows"]
    blur: Float[Any, "*blocks rows"]


class Prior(NamedTuple):
    """An expert's noise precision is Gamma(shape, rate).

    The `ridges` are each column's prior precision: first in the experts, where it is a multiple of
    the noise precision, then in the gate. A fit learns them, from `least` to `most`.
    """

    shape: Float[Any, ""]
    rate: Float[Any, ""]
    least: Float[Any, "2 d"]
    most: Float[Any, "2 d"]


def log_joint(
    rows: Rows,
    prior: Prior,
    ridges: Float[Array, "2 d"],
    coefficients: Float[Array, "k d"],
    precisions: Float[Array, " k"],
    gates: Float[Array, "k d"],
) -> Float[Array, ""]:
    """Of y and the parameters, with each row's expert summed out. One expert has no gate."""
    sds = precisions[:, None] ** -0.5
    experts = stats.norm.logpdf(rows.y, coefficients @ rows.x, sds) - rows.blur / sds**2 / 2
    fit = rows.weight @ jax.nn.logsumexp(jax.nn.log_softmax(gates @ rows.x, 0) + experts, 0)
    of_noise = stats.gamma.logpdf(precisions, prior.shape, scale=1 / prior.rate).sum()
    of_experts = stats.norm.logpdf(coefficients, 0, sds / jnp.sqrt(ridges[0])).sum()
    of_gates = stats.norm.logpdf(gates, 0, ridges[1] ** -0.5).sum()
    return fit + of_noise + of_experts + (len(gates) > 1) * of_gates
