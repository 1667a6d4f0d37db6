"""What the two variational methods have in common: the protocol of one restart, and its end."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbayes._errors import InputError, in_brief
from jaxbayes.ppl._arguments import Data
from jaxbayes.ppl.sampling._model import Inputs, Kernel, Model
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._objective import Factors, Noise, Objective
from jaxbayes.runtime.placement._compile import KEPT_PROGRAMS, abstract
from jaxbayes.runtime.placement._devices import local_devices


class Problem(NamedTuple):
    """`labelled` is as in a `Survey`, and `steps` is the length of the search."""

    inputs: Inputs
    labelled: Mapping[str, Bool[ArrayLike, ""]]
    steps: Int[ArrayLike, ""]
    seed: ArrayLike


class Score(NamedTuple):
    """An estimate of an ELBO.

    Attributes:
        error: Its standard error.
        misfit: The variance of the log weights, for each continuous number. It is 0 if the
            Gaussian factors are exact.
    """

    elbo: Float[Array, "..."]
    error: Float[Array, "..."]
    misfit: Float[Array, "..."]


class Outcome(NamedTuple):
    """One restart's score, and draws of the model's sites from its approximation."""

    score: Score
    values: dict[str, Array]
    log_likelihood: Float[Array, "... draws"]


@dataclass(frozen=True)
class Method(ABC):
    """All that shapes the programs of a restart.

    Attributes:
        name: Of the public call.
        labelled: The blocks that are known, before any tracing, to have slots that differ.
    """

    name: ClassVar[str]

    kernel: Kernel
    labelled: tuple[str, ...]
    draws: int

    @abstractmethod
    def start(self, problem: Problem, starts: Position, number: Array) -> Any:
        """The first state of a restart. `starts` are possible positions, along a leading axis."""

    @abstractmethod
    def step(self, problem: Problem, key: Array, state: Any) -> Any:
        """One of `problem.steps`."""

    @abstractmethod
    def finish(self, problem: Problem, key: Array, state: Any) -> Outcome:
        """Refine the last state, score it and draw from it."""

    @property
    def slots(self) -> int | None:
        """The most features that the search can give a separable block, if it has a limit."""
        return None

    def check(self, data: Data) -> None:
        """Refuse a model that the method cannot fit, by its structure."""
        layout = self.kernel.model.layout
        if not (layout.blocks or layout.outer.sites):
            raise InputError(
                "Nothing in the model depends on its latent sites, so there is nothing to fit. "
                "Give it the observations."
            )
        if fixed := [site.name for site in layout.outer.sites if site.fixed_total]:
            raise InputError(
                f"{self.name} changes one number at a time, and so cannot move the multinomial "
                f"{in_brief(fixed)}. Use `sample`."
            )
        if not _has_gradient(self.kernel.model, data):
            raise InputError(
                f"{self.name} needs the gradient of the density, and JAX cannot give it, as for a "
                "while loop or a callback. Use `sample`."
            )

    def objective(self, problem: Problem, *, shared: bool) -> Objective:
        target = self.kernel.target(problem.inputs)
        exchangeable: dict[str, Any] = {
            name: name not in self.labelled and ~jnp.asarray(problem.labelled.get(name, False))
            for name in target.blocks
        }
        size = self.kernel.model.program.largest_bytes
        return Objective(target, exchangeable, size, shared=shared, slots=self.slots)


def score_of(log_weights: Float[Array, " draws"], size: Array) -> Score:
    """From antithetic draws, for choices that have `size` continuous numbers."""
    pairs, possible = log_weights.reshape(2, -1).mean(0), jnp.isfinite(log_weights).all()
    error, misfit = pairs.std() / len(pairs) ** 0.5, log_weights.var() / jnp.maximum(size, 1)
    return Score(pairs.mean(), jnp.where(possible, error, 0), jnp.where(possible, misfit, 0))


def mixed(scores: Score, log_weights: Float[Array, " components"]) -> Score:
    """Of a mixture of approximations that have different choices, and so do not overlap."""
    logs = jax.nn.log_softmax(log_weights)
    weights = jnp.nan_to_num(jnp.exp(logs))
    elbo = weights @ jnp.where(weights > 0, scores.elbo - logs, 0)
    elbo = jnp.where(weights.any(), elbo, -jnp.inf)
    return Score(elbo, weights @ scores.error, weights @ scores.misfit)


def draw_sites(
    objective: Objective, key: Array, choices: Position, factors: Factors, noise: Noise
) -> tuple[dict[str, Array], Float[Array, ""]]:
    """One draw of the latent and deterministic sites, and its log-likelihood.

    The key is for idle slots, and for sites on which nothing depends.
    """
    position = objective.position(choices, objective.draw(factors, noise))
    complete = objective.full.complete(key, objective.widened(position))
    return objective.full.values(complete), objective.density(position).log_likelihood


def _has_gradient(model: Model, data: Data) -> bool:
    shapes = abstract(data, jax.sharding.make_single_device_sharding(local_devices()[0]))
    find = _is_differentiable.__wrapped__ if model.program.opaque else _is_differentiable
    return find(model, *shapes)


@lru_cache(maxsize=KEPT_PROGRAMS)
def _is_differentiable(model: Model, structure: Any, shapes: tuple) -> bool:
    found: list[bool] = []

    def look(data: Data) -> None:
        found.append(model.target(Inputs(data, {})).differentiable)

    jax.eval_shape(look, structure.unflatten(shapes))
    return found[0]
