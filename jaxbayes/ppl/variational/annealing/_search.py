"""One restart of `anneal`: propose, optimise the factors, and accept or reject by the ELBO."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._engine import choose
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._changes import Numbers
from jaxbayes.ppl.variational._gaussians import ascend, mean_optimiser, whitened_gradient
from jaxbayes.ppl.variational._method import (
    Method,
    Outcome,
    Problem,
    draw_sites,
    mixed,
    score_of,
)
from jaxbayes.ppl.variational._objective import Factors, Noise, Objective
from jaxbayes.ppl.variational.annealing._joint import Joint, join, joint_log_weights
from jaxbayes.ppl.variational.annealing._moves import BIRTH, change_outer_choice, move_in_block

# The learning rate of each gradient step: after a proposal, and at the end.
_SEARCH_RATES, _FINAL_RATES = np.geomspace(0.7, 0.3, 12), np.geomspace(0.5, 0.05, 24)
_SEARCH_PAIRS, _FINAL_PAIRS = 4, 32
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 3.0, 0.5
# The first steps only fit the start's own factors.
_SETTLING_STEPS = 2
_KINDS = np.log([0.45, 0.35, 0.2])
KEPT = 4


class Approximation(NamedTuple):
    """Choices, the factors given them, and an estimate of their ELBO."""

    choices: Position
    factors: Factors
    elbo: Float[Array, "..."]


class State(NamedTuple):
    """Of one restart.

    Attributes:
        kept: The best approximations so far, of which no two overlap, along a leading axis.
        growing: The last step was a birth that gained, so the next is one too.
        ranges: Of the numbers of the discrete outer sites.
    """

    current: Approximation
    kept: Approximation
    steps: Int[Array, ""]
    growing: Bool[Array, ""]
    ranges: Float[Array, " numbers"]


@dataclass(frozen=True)
class Annealing(Method):
    """`most_features` narrows the separable blocks."""

    name: ClassVar[str] = "anneal"

    most_features: int

    @property
    def slots(self) -> int:
        return self.most_features

    def start(self, problem: Problem, starts: Position, number: Array) -> State:
        objective = self.objective(problem, shared=False)
        position = jax.tree.map(lambda a: a[number % len(a)], starts)
        first = Approximation(*objective.start(_fewest(objective, position)), jnp.array(-jnp.inf))
        kept = jax.tree.map(lambda a: jnp.stack([a] * KEPT), first)
        numbers = _outer_numbers(objective)
        ranges = numbers.ranges(starts) if numbers else jnp.zeros(0)
        return State(first, kept, jnp.array(0), jnp.array(True), ranges)

    def step(self, problem: Problem, key: Array, state: State) -> State:
        objective, old = self.objective(problem, shared=False), state.current
        kind_key, move_key, ascent_key, accept_key = jax.random.split(key, 4)
        cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (state.steps / problem.steps)
        temperature = _FIRST_TEMPERATURE * cooling
        kind = jnp.where(state.growing, BIRTH, jax.random.categorical(kind_key, _KINDS))

        proposed = self._propose(objective, move_key, kind, temperature, state)
        choices, factors = choose(state.steps < _SETTLING_STEPS, old[:2], proposed)
        factors = optimise(objective, _SEARCH_RATES, ascent_key, choices, factors)
        # Every proposal meets the same noise, so that little of a gain is chance.
        noise = objective.antithetic_noise(jax.random.key(problem.seed), _SEARCH_PAIRS)
        elbo = objective.map(partial(objective.log_weight, choices, factors), noise).mean()
        new = Approximation(choices, factors, elbo)

        accept = new.elbo >= old.elbo - temperature * jax.random.exponential(accept_key)
        return state._replace(
            current=choose(accept, new, old),
            kept=_keep(objective, state.kept, new),
            steps=state.steps + 1,
            growing=(kind == BIRTH) & (new.elbo > old.elbo),
        )

    def finish(self, problem: Problem, key: Array, state: State) -> Outcome:
        """The result is a mixture of the kept approximations.

        Their shares are importance-sampling estimates of their evidence. Their ELBOs would favour
        too few features, since a Gaussian fits a faint feature worse than a clear one.
        """
        objective = self.objective(problem, shared=False)
        refine_key, pick_key, noise_key, idle_key = jax.random.split(key, 4)
        logs, *kept = jax.vmap(partial(_refine, objective, refine_key))(state.kept)
        scores = jax.vmap(lambda a, choices: score_of(a, objective.in_use(choices)))(logs, kept[0])
        shares = jnp.where(jnp.isfinite(scores.elbo), jax.nn.logsumexp(logs, 1), -jnp.inf)

        def draw(given: tuple[Array, Array, Noise]) -> tuple[dict[str, Array], Array]:
            pick, key, noise = given
            choices, factors, joint = jax.tree.map(lambda a: a[pick], kept)
            return draw_sites(objective, key, choices, factors, joint.apply(noise)[0])

        picks = jax.random.categorical(pick_key, shares, shape=(self.draws,))
        keys, noise = jax.random.split(idle_key, self.draws), objective.noise(noise_key, self.draws)
        return Outcome(mixed(scores, shares), *objective.map(draw, (picks, keys, noise)))

    def _propose(
        self, objective: Objective, key: Array, kind: Array, temperature: Array, state: State
    ) -> tuple[Position, Factors]:
        """A move in one block, or of the discrete outer sites. Any is as likely as another."""
        (key, pick_key), (choices, factors, _) = jax.random.split(key), state.current
        birth = self.kernel.model.birth
        moves = [
            move_in_block(objective, name, birth, key, kind, temperature, choices, factors)
            for name in objective.target.blocks
        ]
        if numbers := _outer_numbers(objective):
            moves += [change_outer_choice(objective, numbers, state.ranges, key, choices, factors)]
        if len(moves) < 2:
            return moves[0] if moves else (choices, factors)
        pick = jax.random.randint(pick_key, (), 0, len(moves))
        return jax.tree.map(lambda *each: jnp.stack(each)[pick], *moves)


def optimise(
    objective: Objective, rates: np.ndarray, key: Array, choices: Position, factors: Factors
) -> Factors:
    """A gradient step at each of the `rates`, for the factors that the choices use."""

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (factors, state), (rate, noise) = carry, inputs
        slopes = objective.slopes(choices, factors, noise)
        gradients = tuple(map(whitened_gradient, factors, noise.normals, slopes))
        return ascend(factors, gradients, state, rate), None

    first = factors, mean_optimiser().init(tuple(factor.mean for factor in factors))
    inputs = jnp.asarray(rates, float), objective.noise(key, len(rates))
    (moved, _), _ = lax.scan(step, first, inputs)
    return tuple(
        jax.vmap(choose)(part.in_use(choices), new, old)
        for part, new, old in zip(objective.parts, moved, factors, strict=True)
    )


def _refine(
    objective: Objective, key: Array, kept: Approximation
) -> tuple[Float[Array, " draws"], Position, Factors, Joint]:
    """Optimise for longer, and join the factors if that raises the ELBO. Also log weights."""
    (ascent_key, noise_key), choices = jax.random.split(key), kept.choices
    factors = optimise(objective, _FINAL_RATES, ascent_key, choices, kept.factors)
    joint = join(objective, choices, factors)
    both = jax.tree.map(lambda *a: jnp.stack(a), joint.undone(), joint)
    noise = objective.antithetic_noise(noise_key, _FINAL_PAIRS)
    logs = jax.vmap(partial(joint_log_weights, objective, noise, choices, factors))(both)
    logs, joint = jax.tree.map(lambda a: a[logs.mean(1).argmax()], (logs, both))
    return jnp.where(jnp.isfinite(kept.elbo), logs, -jnp.inf), choices, factors, joint


def _outer_numbers(objective: Objective) -> Numbers | None:
    names = [site.name for site in objective.target.outer.sites if site.discrete]
    return Numbers(objective.target, names) if names else None


def _fewest(objective: Objective, position: Position) -> Position:
    """The start with as few of its features as are possible, since each would need a death."""
    for name, block in objective.target.blocks.items():
        if name in objective.full.separable:
            first = jnp.argsort(~position[name])[: block.capacity]
            own = name, *(site.name for site in block.sites)
            position |= {each: position[each][first] for each in own}

    def log_density(name: str, active: Array) -> Array:
        return objective.density(position | {name: active}).tempered(1)

    for name, block in objective.target.blocks.items():
        counts = jnp.arange(block.capacity + 1)[:, None]
        options = position[name] & (jnp.cumsum(position[name]) <= counts)
        possible = jnp.isfinite(objective.map(partial(log_density, name), options))
        position |= {name: options[possible.at[-1].set(True).argmax()]}
    return position


def _keep(objective: Objective, kept: Approximation, new: Approximation) -> Approximation:
    """The new one competes with any that it may overlap, or else with the worst."""
    overlaps = jax.vmap(lambda old: _may_overlap(objective, new.choices, old.choices))(kept)
    overlaps &= jnp.isfinite(kept.elbo)
    rival = jnp.where(overlaps.any(), overlaps.argmax(), kept.elbo.argmin())
    replaced = (jnp.arange(KEPT) == rival) & (new.elbo > kept.elbo)
    return jax.vmap(choose, (0, None, 0))(replaced, new, kept)


def _may_overlap(objective: Objective, a: Position, b: Position) -> Bool[Array, ""]:
    """Slots that are all alike are told apart by their count alone."""
    same = [(a[n] == b[n]).all() for n in a if objective.target.homes.get(n, n) is None]
    for name, block in objective.target.blocks.items():
        kinds = block.only(lambda site: site.discrete)
        by_slot = (a[name] == b[name]) & (~a[name] | (kinds.pack(a) == kinds.pack(b)).all(0))
        by_count = a[name].sum() == b[name].sum()
        same.append(jnp.where(objective.exchangeable[name], by_count, by_slot.all()))
    return jnp.array(same, bool).all()
