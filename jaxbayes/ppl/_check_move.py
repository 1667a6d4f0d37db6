"""`check_move`: a test of detailed balance for a move that the user wrote.

A draw from the prior is an exact draw from the posterior of data that are simulated from it, and
from the posterior of any data at power 0. If the move's ratio is right, such a draw and the place
where some steps take it are exchangeable, so any statistic is as likely to rise as to fall.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbayes._errors import InputError, check_seed, in_brief, warn
from jaxbayes._limits import check_count
from jaxbayes.ppl._devices import runs_a_model
from jaxbayes.ppl._exchangeability import exchangeability
from jaxbayes.ppl._simulate import draw_data, find_data, with_data
from jaxbayes.ppl.moves._custom import Move, metropolis_hastings, name_of
from jaxbayes.ppl.target._constrained import latent_values, log_jacobian
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._start import from_prior
from jaxbayes.runtime._forks import check_not_forked

_STEPS, _BATCH = 8, 100
_LEVEL, _LEAST_MOVED = 0.001, 200


@dataclass(frozen=True)
class MoveCheck:
    """What `check_move` found. It is true if the move `passed`.

    Attributes:
        p_value: For a right move, it is below any level at most that often.
        acceptance: The share of the proposals that were accepted.
        message: The finding in words.
    """

    passed: bool
    p_value: float
    acceptance: float
    message: str

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message


class Trial(NamedTuple):
    """A short chain from one exact draw. It is not `possible` if the density is 0 there."""

    statistics: dict[str, Float[Array, "2 numbers"]]
    accepted: Int[Array, ""]
    possible: Bool[Array, ""]


@runs_a_model("Lower `trials` or the capacity of a block, or give fewer data.")
def check_move(
    model: Callable[..., Any],
    move: Move,
    /,
    *args: Any,
    trials: int = 10_000,
    seed: int = 0,
    **kwargs: Any,
) -> MoveCheck:
    """Test that a move of your own leaves the posterior unchanged, and warn if it does not.

    A right move fails at most once in 1,000 seeds, if it is accepted often enough to be tested.

    Args:
        model: Its priors must be proper. Other arguments are passed on to it, and to the move.
        move: `move(key, values, *args, **kwargs)` gives proposed values and the log of its
            proposal ratio, as for `moves` of `sample` and `RJMCMC`.
        trials: Short chains, each from its own draw of the prior. More find smaller errors.
        seed: On a CPU, the same seed, data and installation give the same result.
    """
    check_count("trials", trials, _LEAST_MOVED)
    check_seed(seed)
    check_not_forked()
    if not callable(move):
        raise InputError(f"move must be a function, and follow the model; got {move!r}.")
    target = Target(model, args, kwargs)
    if improper := [name for name, site in target.sites.items() if not site.has_sample]:
        raise InputError(
            f"check_move draws from the prior, but that of {in_brief(improper)} is improper or has "
            "no `sample` method. Check the move with a prior that can be sampled."
        )
    places, size = find_data(model, target), trials + -trials % _BATCH
    keys = jax.random.split(jax.random.key(seed), size)
    simulated = (np.arange(size) % 2 == 1) & bool(places)
    trial = partial(_run_trial, model, target, places, move)
    run = jax.jit(partial(lax.map, lambda pair: trial(*pair), batch_size=_BATCH))
    check = _judge(name_of(move), jax.device_get(run((keys, simulated))), simulated)
    if not check:
        warn(check.message)
    return check


def _run_trial(
    model: Callable[..., Any],
    target: Target,
    places: Mapping[str, int],
    move: Move,
    key: Array,
    simulated: Bool[Array, ""],
) -> Trial:
    """On `simulated` data at power 1, or else on the given data at power 0."""
    start_key, data_key, step_key = jax.random.split(key, 3)
    start, arguments = from_prior(target, start_key), (target.args, target.kwargs)
    if places:
        given, drawn = jax.tree.leaves(arguments), draw_data(target, places, data_key, start)
        data = {name: jnp.where(simulated, drawn[name], given[places[name]]) for name in places}
        target = target.of_model(model, *with_data(arguments, places, data))
    target, power = target.from_prior(), 1.0 * simulated
    end, accepted = lax.scan(
        lambda position, key: metropolis_hastings(target, move, key, position, power),
        start,
        jax.random.split(step_key, _STEPS),
    )
    both = jax.tree.map(lambda *ends: jnp.stack(ends), start, end)
    possible = jnp.isfinite(target.density(start).tempered(power))
    return Trial(jax.vmap(partial(_statistics, target))(both), accepted.sum(), possible)


def _statistics(target: Target, position: Position) -> dict[str, Float[Array, " numbers"]]:
    """By the words that name them in a message. None depends on an idle slot."""
    log_prior, log_likelihood = target.density(position)
    found = {
        "the log prior": log_prior - log_jacobian(target, position),
        "the log-likelihood": log_likelihood,
    }
    for name, value in latent_values(target, position).items():
        if name in target.blocks:
            found[f"the count of {name!r}"] = value.sum()
            places = jnp.linspace(-1, 1, len(value))
            found[f"the choice of slots in {name!r}"] = places.sum(where=value)
        elif home := target.homes[name]:
            value = jnp.moveaxis(1.0 * value, target.sites[name].axis or 0, -1)
            active = position[home]
            largest = [a.max(-1, where=active, initial=-jnp.inf) for a in (value, -value)]
            found[repr(name)] = jnp.stack([value.sum(-1, where=active), *largest])
        else:
            found[repr(name)] = value
    return {name: jnp.ravel(value).astype(float) for name, value in found.items()}


def _judge(move: str, trials: Trial, simulated: np.ndarray) -> MoveCheck:
    groups = [
        {name: np.asarray(a[trials.possible & chosen]) for name, a in trials.statistics.items()}
        for chosen in (simulated, ~simulated)
    ]
    p_value, suspect, moved = exchangeability(groups)
    accepted = trials.accepted[trials.possible]
    acceptance = float(accepted.sum() / max(_STEPS * len(accepted), 1))
    under = "the prior and simulated data" if simulated.any() else "the prior"
    if p_value < _LEVEL:
        message = (
            f"The move {move} is not exact: it changes the distribution of {suspect}. Check that "
            "it can be undone, and that its ratio has the Jacobian and the chance of each choice."
        )
    elif moved < _LEAST_MOVED:
        changed = f"changed {moved} of the {len(simulated):,} trials"
        how_often = changed if acceptance else "was never accepted"
        message = (
            f"The move {move} {how_often} under {under}, so it could not be tested. Look for NaN "
            "in its values or ratio. Otherwise raise `trials`, or narrow the priors."
        )
    else:
        message = f"The move {move} passed under {under}, with {acceptance:.0%} accepted."
    return MoveCheck(p_value >= _LEVEL and moved >= _LEAST_MOVED, p_value, acceptance, message)
