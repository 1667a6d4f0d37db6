"""What lies under the masks, plates and event dimensions that wrap a site's distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxbayes._compat import mask_of

_WRAPPERS = dist.MaskedDistribution, dist.Independent, dist.ExpandedDistribution


def innermost(law: dist.Distribution) -> dist.Distribution:
    while isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def is_delta(law: dist.Distribution) -> bool:
    """Such a site is a function of the others, and so no coordinate of its own."""
    return isinstance(innermost(law), dist.Delta)


def has_fixed_total(law: dist.Distribution) -> bool:
    """Whether its counts must keep their sum along the last axis, as a Multinomial's must."""
    return isinstance(innermost(law).support, constraints.multinomial)


def has_sample(law: dist.Distribution) -> bool:
    try:
        jax.eval_shape(lambda: law.sample(jax.random.key(0)))
    except NotImplementedError:
        return False
    return True


def has_mask(law: dist.Distribution) -> bool:
    return any(map(_is_masked, jax.tree.leaves(law, _is_masked)))


def unmasked(law: dist.Distribution) -> dist.Distribution:
    """The distribution that `law.sample` draws from."""
    if not has_mask(law):
        return law
    return jax.tree.map(
        lambda part: unmasked(part.base_dist) if _is_masked(part) else part, law, is_leaf=_is_masked
    )


def counted_elements(law: dist.Distribution) -> Bool[Array, "..."]:
    """Those that no mask hides, to broadcast against a value. Under other wrappers none counts."""
    if not isinstance(law, _WRAPPERS):
        return jnp.asarray(not has_mask(law))
    mask = jnp.asarray(mask_of(law) if _is_masked(law) else True)
    return mask.reshape(mask.shape + (1,) * law.event_dim) & counted_elements(law.base_dist)


def _is_masked(part: Any) -> bool:
    return isinstance(part, dist.MaskedDistribution)
