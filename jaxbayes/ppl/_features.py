"""`features`: a plate, and a boolean site that says which of its slots exist."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import special

from jaxbayes._compat import current_trace
from jaxbayes._errors import InputError
from jaxbayes._limits import check_count
from jaxbayes.ppl._totals import INTERCEPTION


@contextmanager
def features(name: str, count: dist.Distribution, capacity: int) -> Iterator[Bool[Array, " slots"]]:
    """A block of sample sites that exists an unknown number of times, J.

    Each site inside gets `capacity` slots, as in a plate. The block gives booleans that say which
    slots are active. The others hold draws from the prior, and the model must mask them, as
    `total` and `nearest` do.

    Args:
        name: Of the booleans' own sample site. The plate's is `name + "_slots"`.
        count: The prior of J: a distribution on 0, 1, 2, ..., which may depend on other sites.
        capacity: The largest J. `count` is cut off there, and renormalised.
    """
    check_count("capacity", capacity, 1)
    with block_of_slots(name, count, capacity) as active:
        yield active


@contextmanager
def block_of_slots(
    name: str, count: dist.Distribution, capacity: int
) -> Iterator[Bool[Array, " slots"]]:
    """`features` without its limit on the capacity, for slots that stand for columns of data."""
    if not isinstance(count, dist.Distribution) or count.shape():
        raise InputError(
            f"count of {name!r} must be the distribution of one whole number, such as "
            f"dist.Poisson(3.0); got {count!r}."
        )
    if not (count.support.is_discrete or isinstance(count, dist.Delta)):
        raise InputError(f"count of {name!r} must be discrete; got a {type(count).__name__}.")
    interceptions = [each for each in INTERCEPTION.get() if each.block == name]
    for each in interceptions:
        capacity = each.capacity or capacity
    slots = f"{name}_slots"
    active = numpyro.sample(name, Subset(count, int(capacity)), infer={"event_dims": [slots]})
    if jnp.shape(active) != (capacity,):
        raise InputError(
            f"{name!r} has shape {jnp.shape(active)} and not ({capacity},). A block of features "
            "cannot lie inside a plate or another block, and takes one draw at a time."
        )
    active = jnp.asarray(active, bool)
    for each in interceptions:
        each.active, each.trace = active, current_trace()
    with numpyro.plate(slots, int(capacity)), _SlotsLast(name, int(capacity)):
        yield active


class _SlotsLast(handlers.Messenger):
    """Looks at a site before the plate does, whose error for a clash of shapes names nothing."""

    def __init__(self, block: str, capacity: int) -> None:
        super().__init__()
        self.block, self.capacity = block, capacity

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        batch, draws = msg["fn"].batch_shape, tuple(msg["kwargs"].get("sample_shape", ()))
        if (*draws, *batch)[-1:] in ((), (1,), (self.capacity,)):
            return
        if batch:
            raise InputError(
                f"The site {msg['name']!r} has the batch shape {batch}, but its last axis must be "
                f"the {self.capacity} slots of {self.block!r}. To give each slot a vector, use "
                f".to_event({len(batch)})."
            )
        msg["kwargs"]["sample_shape"] = (*draws, 1)


class Subset(dist.Distribution):
    """J of the slots, all choices alike: p(J) / C(capacity, J)."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("count",)

    def __init__(self, count: dist.Distribution, capacity: int) -> None:
        self.count = count
        super().__init__(event_shape=(capacity,))

    def log_counts(self, beyond: int = 0) -> Float[Array, " counts"]:
        """log p(J) from 0 to the capacity and `beyond`, normalised over those."""
        counts, support = jnp.arange(self.event_shape[0] + 1 + beyond), self.count.support
        possible = support(counts)
        logs = self.count.log_prob(jnp.where(possible, counts, support.feasible_like(counts)))
        return jax.nn.log_softmax(jnp.where(possible, logs, -jnp.inf))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Bool[Array, "... slots"]:
        count_key, order_key = jax.random.split(key)
        count = jax.random.categorical(count_key, self.log_counts(), shape=sample_shape)
        first = jnp.arange(self.event_shape[0]) < count[..., None]
        return jax.random.permutation(order_key, first, -1, independent=True)

    def log_prob(self, value: Bool[Array, "... slots"]) -> Float[Array, "..."]:
        (capacity,) = self.event_shape
        counts = np.arange(capacity + 1)
        log_choices = -np.log(capacity + 1) - special.betaln(counts + 1, capacity - counts + 1)
        return (self.log_counts() - log_choices)[jnp.asarray(value, int).sum(-1)]


def subset_of(distribution: Any) -> Subset | None:
    """The block's own distribution, if this is one, from under any masks."""
    while isinstance(distribution, dist.MaskedDistribution):
        distribution = distribution.base_dist
    return distribution if isinstance(distribution, Subset) else None
