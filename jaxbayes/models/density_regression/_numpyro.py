"""The predictive distribution again, in JAX, so that x may be a site of a NumPyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from jaxbayes.models.density_regression._result import Result


def as_numpyro(result: Result, rows: Any) -> dist.MixtureSameFamily:
    """A mixture of the experts of every fit, for each row."""
    (origins, scales), used = result.scaling, result.scaling.used
    x = jnp.column_stack([jnp.ones(len(rows)), (rows[:, used] - origins[used]) / scales[used]])
    _, means, covariances, shapes, rates = map(np.concatenate, zip(*result.fits, strict=True))
    with jax.default_matmul_precision("highest"):
        logits = [
            np.log(weight) + jax.nn.log_softmax(x @ fit.gates.T)
            for fit, weight in zip(result.fits, result.weights, strict=True)
        ]
        widening = 1 + jnp.einsum("nd,kde,ne->nk", x, covariances, x).clip(0)
        locations = origins[-1] + scales[-1] * (x @ means.T)
    experts = dist.StudentT(2 * shapes, locations, scales[-1] * jnp.sqrt(rates / shapes * widening))
    return dist.MixtureSameFamily(dist.Categorical(logits=jnp.hstack(logits)), experts)
