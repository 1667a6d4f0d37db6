"""Checks that the ELBO's gradient, which passes through a guide's draws, can fit the guide."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool
from numpyro import handlers

from jaxbayes._compat import eval_provenance
from jaxbayes._errors import InputError, in_brief
from jaxbayes.ppl._features import subset_of
from jaxbayes.ppl.target._layout import first_trace

Params = dict[str, Any]
_DRAWS = 64


def discrete_sites(model: Callable[[], Any]) -> list[str]:
    """The latent ones. A block of features is refused."""
    names = []

    def visit() -> None:
        for name, message in first_trace(model).items():
            if subset_of(message.get("fn")) is not None:
                raise InputError(
                    f"svi cannot fit the block of features {name!r}. Use RJMCMC or smc."
                )
            if _is_latent(message) and message["fn"].support.is_discrete:
                names.append(name)

    jax.eval_shape(visit)
    return names


def refuse_discrete(sites: list[str]) -> None:
    if sites:
        raise InputError(
            f"svi cannot fit {in_brief(sites)}: no gradient passes through a discrete draw. Sum it "
            "out of the model, as with dist.MixtureSameFamily, or use RJMCMC or smc."
        )


def check_guide(guide: Callable[[], Any], params: Params, discrete: list[str]) -> None:
    """It must draw each of the model's `discrete` sites, from a distribution that is not fitted."""
    drawn: set[str] = set()

    def discrete_terms(params: Params) -> dict[str, Array]:
        sites = _latent_sites(guide, params, jax.random.key(0))
        drawn.update(sites)
        return {
            name: site["fn"].log_prob(site["value"])
            for name, site in sites.items()
            if site["fn"].support.is_discrete
        }

    sources = eval_provenance(discrete_terms, params=params)
    fitted = [name for name in sources if sources[name]]
    refuse_discrete(fitted + [name for name in discrete if name not in drawn])


def without_gradient(guide: Callable[[], Any], params: Params) -> dict[str, Bool[Array, ""]]:
    """Whether each parameter changes the guide's density, but passes no gradient to its draws.

    A mixture's weights are such. NumPyro's `has_rsample` is no test: it is false for some
    distributions that do pass gradients.
    """

    def totals(params: Params, key: Array) -> Array:
        draws = log_density = jnp.zeros(())
        for site in _latent_sites(guide, params, key).values():
            value = site["value"]
            # Uneven weights, since a simplex's plain sum is constant.
            draws += (value * jax.random.uniform(jax.random.key(0), jnp.shape(value))).sum()
            log_density += jnp.sum(site["fn"].log_prob(lax.stop_gradient(value)))
        return jnp.array([draws, log_density])

    def reaches(key: Array) -> dict[str, Bool[Array, "2"]]:
        slopes = jax.jacrev(totals)(params, key)
        rows = {name: [a.reshape(2, -1) for a in jax.tree.leaves(slopes[name])] for name in params}
        return {name: (jnp.abs(jnp.hstack(a)) > 0).any(1) for name, a in rows.items() if a}

    found = lax.map(reaches, jax.random.split(jax.random.key(0), _DRAWS))
    return {name: a[:, 1].any() & ~a[:, 0].any() for name, a in found.items()}


def _latent_sites(guide: Callable[[], Any], params: Params, key: Array) -> dict[str, Any]:
    trace = handlers.trace(handlers.substitute(handlers.seed(guide, key), params)).get_trace()
    return {name: message for name, message in trace.items() if _is_latent(message)}


def _is_latent(message: dict[str, Any]) -> bool:
    return message["type"] == "sample" and not message["is_observed"]
