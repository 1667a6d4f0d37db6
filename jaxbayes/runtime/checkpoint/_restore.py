"""Makes a run of an entry's arrays, if they are those that its job would have given."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes.infer._padded import capacity_of, grow
from jaxbayes.runtime._advance import Output, Steps, advance
from jaxbayes.runtime._jobs import Chains, Job, Run
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime._trees import stack, unstack
from jaxbayes.runtime.checkpoint._files import by_path
from jaxbayes.runtime.placement._compile import abstract


def restore(job: Job, before: Chains, size: int, arrays: dict[str, np.ndarray]) -> Run | None:
    """The `size` draws that follow `before`. None if they are not laid out as the job's are."""
    if (states := _states(before.states, arrays)) is None:
        return None
    chains, like = len(states), _traced(job.sampler, *abstract((job.problem, states[0])))
    like = like if job.keep else like._replace(draws=None)
    shapes = Output(
        state=jax.tree.map(lambda a: (chains, *a.shape), like.state),
        draws=jax.tree.map(lambda a: (chains, size, *a.shape[1:]), like.draws),
        totals=jax.tree.map(lambda a: a.shape, like.totals),
    )
    output = _filled(like, arrays)
    if len(by_path(output)) != len(arrays) or jax.tree.map(np.shape, output) != shapes:
        return None
    states = grow(states, capacity_of(before.states))
    after = before._replace(states=states, steps=before.steps + size * job.thin)
    return Run(after, size, (output.draws,) * job.keep, output.totals)


def _states(present: Sequence[PyTree], arrays: dict[str, np.ndarray]) -> list[PyTree] | None:
    """The saved states, if only the capacity of their padded sets differs from the present ones."""
    like = {"state": stack(present)}
    found = _filled(like, arrays)
    if jax.tree.map(np.ndim, found) != jax.tree.map(np.ndim, like):
        return None
    capacity = max(capacity_of(found), capacity_of(like))
    alike = abstract(grow(found, capacity)) == abstract(grow(like, capacity))
    return unstack(found["state"]) if alike else None


def _filled(like: PyTree, arrays: dict[str, np.ndarray]) -> Any:
    """A tree of that structure with the arrays of those names, or None if one is missing."""
    names = by_path(like).keys()
    if not names <= arrays.keys():
        return None
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in names])


@lru_cache
def _traced(sampler: Sampler, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Output:
    """The shapes of a chunk's output. Nothing is compiled."""
    problem, state = jax.tree.unflatten(structure, leaves)
    return jax.eval_shape(partial(advance, sampler), problem, Steps(0, 0, 0, 1, 1), state)
