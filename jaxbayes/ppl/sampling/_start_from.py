"""Starts the chains of `sample` at the draws of an earlier fit, such as one from `anneal`."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbayes._compat import compile_for_one_use
from jaxbayes._errors import InputError, in_brief
from jaxbayes.ppl._arguments import Data
from jaxbayes.ppl._keywords import NOT_GIVEN, takes_keyword
from jaxbayes.ppl.fit._fit import ModelFit
from jaxbayes.ppl.sampling._model import Inputs, Model
from jaxbayes.ppl.sampling._survey import Prepared, Survey
from jaxbayes.ppl.target._constrained import latent_values, position_of
from jaxbayes.ppl.target._start import TRIES
from jaxbayes.runtime.placement._compile import KEPT_PROGRAMS, abstract

# The latent sites, with a row for each start.
Starts = dict[str, Any]
IMPOSSIBLE = (
    "Some draws of `start` are impossible under this model and data. Start from a fit of the same "
    "model, or leave `start` out."
)


def claim_start(
    model: Callable[..., Any], start: Any, kwargs: dict[str, Any]
) -> tuple[ModelFit | None, dict[str, Any]]:
    """The fit to start from, and the model's keywords. Any other `start` is the model's own."""
    if start is NOT_GIVEN:
        return None, kwargs
    if isinstance(start, ModelFit):
        return start, kwargs
    if takes_keyword(model, "start"):
        return None, kwargs | {"start": start}
    if start is None:
        return None, kwargs
    raise InputError(f"start must be a ModelFit, as from `anneal`; got {type(start).__name__}.")


def read_starts(fit: ModelFit, model: Model, data: Data) -> Starts:
    """Draws from the ends of the fit's chains, which take turns."""

    def latent(data: Data) -> dict[str, Array]:
        return latent_values(model.target(Inputs(data, {})), model.layout.blank)

    wanted, samples = jax.eval_shape(latent, data), fit.samples
    shapes = {name: a.shape[2:] for name, a in samples.items()}
    if wrong := [name for name, a in wanted.items() if shapes.get(name) != a.shape]:
        raise InputError(
            f"`start` lacks {in_brief(wrong)}, or has them in other shapes. It must be a fit of "
            "one data set, with this model's sites and capacities."
        )
    chains, draws = samples[next(iter(wanted))].shape[:2]
    turns, chain = np.divmod(np.arange(TRIES), chains)
    return {name: samples[name][chain, draws - 1 - turns % draws] for name in wanted}


def prepare_starts(prepared: Prepared, starts: Starts) -> Prepared:
    """`with_starts`, compiled, for a model that has been prepared on the host."""
    arguments = prepared.inputs, prepared.survey, starts
    found, possible = jax.device_get(
        _program(prepared.kernel.model, *abstract(arguments))(*arguments)
    )
    if not possible:
        raise InputError(IMPOSSIBLE)
    return prepared._replace(survey=found)


def with_starts(
    model: Model, inputs: Inputs, found: Survey, starts: Starts
) -> tuple[Survey, Bool[Array, ""]]:
    """The survey with these as its starting positions, and whether all are possible."""
    target = model.target(inputs)
    positions, allowed = jax.vmap(partial(position_of, target))(found.probed["positions"], starts)
    possible = allowed & jnp.isfinite(jax.vmap(target.density)(positions).tempered(1))
    return found._replace(probed=found.probed | {"positions": positions}), possible.all()


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(model: Model, structure: Any, shapes: tuple) -> jax.stages.Compiled:
    lowered = jax.jit(partial(with_starts, model)).lower(*structure.unflatten(shapes))
    return compile_for_one_use(lowered)
