"""Coordinate ascent of the ELBO, on all the rows or on minibatches."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._engine import Engine, choose
from jaxbayes.models.density_regression._model import Prior, Rows
from jaxbayes.models.density_regression.variational._factors import Factors, Sums, divergence, moved
from jaxbayes.models.density_regression.variational._sums import sums_over
from jaxbayes.runtime._ascents import Ascent

# A gate starts out flat, and learning its prior at once would keep it so.
_STEPS_BEFORE_LEARNING = 4
_PATIENCE = 6


class Problem(NamedTuple):
    """The first `filled` blocks hold the rows. A step reads `batch` of them."""

    blocks: Rows
    filled: Int[Any, ""]
    batch: Int[Any, ""]
    prior: Prior
    tolerance: Float[Any, ""]


class Position(NamedTuple):
    """`anchor` is where the last step led before its momentum, which grows with `streak`."""

    factors: Factors
    sums: Sums
    elbo: Float[Any, ""]
    anchor: tuple[Float[Any, "2 k d"], Float[Any, " k"]]
    streak: Float[Any, ""]
    share: Float[Any, ""]


@dataclass(frozen=True)
class FullPasses(Ascent):
    """Each step reads every row. `bound` names the bound on the gate's normaliser."""

    name: ClassVar[str] = "density-regression/full-passes"
    sums_over_rows: ClassVar[bool] = True
    in_turn: ClassVar[bool] = False
    bound: str

    def engine(self, problem: Problem) -> Engine:
        update = partial(self._update, problem)
        return ascent(update, tolerance=problem.tolerance, patience=_PATIENCE)

    def _update(
        self, problem: Problem, key: Array, old: Position, steps: Int[Array, ""]
    ) -> tuple[Position, Float[Array, ""]]:
        """A step with Nesterov's momentum. If the ELBO would fall, stay and try a shorter one."""
        share, learn = jnp.where(steps > 0, old.share, 0), steps > _STEPS_BEFORE_LEARNING
        plain = moved(problem.prior, old.factors, old.sums, share, learn)
        anchor = plain.mean, jnp.log(plain.rate / plain.shape)
        momentum = old.streak / (old.streak + 3)
        mean, log_variance = jax.tree.map(lambda a, b: a + momentum * (a - b), anchor, old.anchor)
        factors = plain._replace(mean=mean, rate=plain.shape * jnp.exp(log_variance))
        sums = sums_over(self.bound, factors, problem.blocks, 0, problem.filled, problem.filled)
        elbo = sums.fit - divergence(problem.prior, factors)
        streak = jnp.where(steps > 1, old.streak + 1, 0)
        taken = Position(factors, sums, elbo, anchor, streak, jnp.minimum(1.2 * old.share, 1))
        refused = old._replace(streak=0 * streak, share=old.share / 2)
        new = choose(elbo >= old.elbo, taken, refused)
        return new, new.elbo


@dataclass(frozen=True)
class Minibatches(Ascent):
    """Stochastic natural-gradient steps (Hoffman and others 2013). It never settles by itself."""

    name: ClassVar[str] = "density-regression/minibatches"
    sums_over_rows: ClassVar[bool] = True
    in_turn: ClassVar[bool] = False
    bound: str

    def engine(self, problem: Problem) -> Engine:
        return ascent(partial(self._update, problem), tolerance=0, patience=1, least_steps=2**30)

    def _update(
        self, problem: Problem, key: Array, factors: Factors, steps: Int[Array, ""]
    ) -> tuple[Factors, Float[Array, ""]]:
        first, count = steps * problem.batch % problem.filled, problem.batch
        sums = sums_over(self.bound, factors, problem.blocks, first, count, problem.filled)
        sums = jax.tree.map(lambda a: a * (problem.filled / count), sums)
        estimate = sums.fit - divergence(problem.prior, factors)
        return moved(problem.prior, factors, sums, 4 / (steps + 12), jnp.array(True)), estimate
