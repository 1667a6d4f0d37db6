"""Which sites a model has, and how a group of them is laid out as one matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import IdentityTransform, Transform
from numpyro.infer import init_to_feasible

from jaxbayes._errors import InputError
from jaxbayes.ppl._features import subset_of
from jaxbayes.ppl.target._laws import has_fixed_total, has_mask, has_sample, is_delta

# Each block's booleans, and each other site's unconstrained values with the slots first.
Position = dict[str, Any]


class Site(NamedTuple):
    """`shape` is that of one slot, unconstrained. `axis` holds the slots, if it has any."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    discrete: bool
    axis: int | None
    has_sample: bool = True
    masked: bool = False
    scaled: bool = False
    fixed_total: bool = False


@dataclass(frozen=True)
class Group:
    """The sites of one block, or else those outside all blocks, which count as one slot."""

    name: str | None
    capacity: int
    sites: tuple[Site, ...]

    @property
    def discrete(self) -> np.ndarray:
        """Of each coordinate."""
        sizes = np.array([math.prod(site.shape) for site in self.sites], int)
        return np.repeat(np.array([site.discrete for site in self.sites], bool), sizes)

    def pack(self, position: Position) -> Float[Array, "coordinates slots"]:
        rows = [position[site.name].reshape(self.capacity, -1).T for site in self.sites]
        return jnp.concatenate([jnp.zeros((0, self.capacity)), *rows], dtype=float)

    def unpack(self, matrix: Float[Any, "coordinates slots"]) -> Position:
        position, first = {}, 0
        for site in self.sites:
            rows, first = matrix[first : (last := first + math.prod(site.shape))], last
            shape = site.shape if site.axis is None else (self.capacity, *site.shape)
            position[site.name] = rows.T.reshape(shape).astype(site.dtype)
        return position

    def only(self, keep: Callable[[Site], bool]) -> "Group":
        return Group(self.name, self.capacity, tuple(filter(keep, self.sites)))


def read_layout(model: Callable[[], Any]) -> tuple[dict[str, Group], Group]:
    """The blocks by name, and the other latent sites. Nothing is computed."""
    capacities: dict[str, int] = {}
    sites: dict[str | None, list[Site]] = {None: []}

    def visit() -> None:
        for name, message in first_trace(model).items():
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise InputError(f"The plate {name!r} is subsampled. Only `svi` can allow that.")
            if message["type"] != "sample":
                continue
            if subset_of(message["fn"]) is not None:
                if message["is_observed"]:
                    raise InputError(f"The block {name!r} is conditioned on. Make it a plate.")
                capacities[name], sites[name] = len(message["value"]), []
            elif not (message["is_observed"] or is_delta(message["fn"])):
                block, site = _read_site(message, {f"{each}_slots": each for each in capacities})
                sites[block].append(site)

    jax.eval_shape(visit)
    if not capacities and not sites[None]:
        raise InputError("The model has no latent sample site, so there is nothing to infer.")
    blocks = {name: Group(name, size, tuple(sites[name])) for name, size in capacities.items()}
    return blocks, Group(None, 1, tuple(sites[None]))


def first_trace(model: Callable[[], Any]) -> dict[str, dict[str, Any]]:
    """At values that need no draws, since a prior may be improper."""

    def value_of(message: dict[str, Any]) -> Array | None:
        if message["type"] != "sample" or message["is_observed"] or is_delta(law := message["fn"]):
            return None
        if law.support.is_discrete and not has_sample(law):
            zeros = jnp.zeros(law.shape(message["kwargs"]["sample_shape"]), int)
            return law.support.feasible_like(zeros)
        return init_to_feasible(message)

    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of)
    return handlers.trace(started).get_trace()


def transform_of(message: dict[str, Any]) -> Transform:
    """From a site's unconstrained values to its own."""
    support = message["fn"].support
    return IdentityTransform() if support.is_discrete else biject_to(support)


def _read_site(message: dict[str, Any], plates: dict[str, str]) -> tuple[str | None, Site]:
    """The block that a site lies in, if any, and its layout."""
    name, law = message["name"], message["fn"]
    if isinstance(law.support, type(constraints.dependent)):
        raise InputError(f"The site {name!r} has no fixed support, so it cannot be sampled.")
    free = transform_of(message).inv(jnp.asarray(message["value"]))
    shape, axis, block = list(free.shape), None, None
    for frame in message["cond_indep_stack"]:
        if frame.name in plates:
            axis, block = len(law.batch_shape) + frame.dim, plates[frame.name]
            del shape[axis]
    dtype = free.dtype if law.support.is_discrete else jnp.result_type(float)
    traits = has_sample(law), has_mask(law), message["scale"] is not None, has_fixed_total(law)
    site = Site(name, tuple(shape), dtype, law.support.is_discrete, axis, *traits)
    if block and not site.has_sample:
        raise InputError(
            f"The site {name!r} of the block {block!r} is improper or has no `sample` method, and "
            "new features are drawn from their priors. Give it a prior that can be sampled, and "
            "add the difference for the active slots with numpyro.factor."
        )
    return block, site
