"""`svi`: NumPyro's stochastic variational inference, from many starts under one `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import SVI, init_to_sample
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.svi import SVIState

from jaxbayes._compat import evaluate_now, is_traced, unused_copy
from jaxbayes._errors import InputError, check_flag, check_seed, in_brief, warn
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike
from jaxbayes.ppl._arguments import Data, Template, numbers_in
from jaxbayes.ppl._descent import (
    Descent,
    Ends,
    Objective,
    RepeatableELBO,
    loop_descents,
    read_objective,
    run_descents,
)
from jaxbayes.ppl._devices import in_users_program, runs_a_model
from jaxbayes.ppl._guides import check_guide, discrete_sites, refuse_discrete, without_gradient
from jaxbayes.ppl._keywords import NOT_GIVEN, claim_checkpoint, refuse_checkpoint
from jaxbayes.ppl._svi_fingerprint import check_same_objective
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime._plans import run_plan

_LEARNING_RATE, _JITTER, _MOST_SKIPPED = 0.1, 2.0, 0.5


class SVIResult(NamedTuple):
    """`params` are the best restart's, and `elbos` every restart's at the end."""

    params: dict[str, Any]
    elbos: Any
    converged: Any


class Doubts(NamedTuple):
    """Of the best restart. `unfitted` is by parameter."""

    stalled: Array
    rising: Array
    unfitted: dict[str, Array]


@runs_a_model("Lower `restarts`, or subsample the data in a plate.")
def svi(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    /,
    *args: Any,
    restarts: int = 16,
    seed: int = 0,
    steps: int = 2000,
    optimiser: optax.GradientTransformation | None = None,
    anneal: bool = False,
    checkpoint: PathLike | None = NOT_GIVEN,
    **kwargs: Any,
) -> SVIResult:
    """Fit a guide to a NumPyro model from many starts at once, and keep the best.

    It can be jitted and vmapped, though it then cannot warn: look at `converged`.

    Args:
        model, guide: Other arguments are passed on to both.
        restarts: The first starts where the guide says. The others of an autoguide start from the
            prior or by its own rule, in turn. With a custom guide, each adds Normal(0, 2)
            noise to the initial real parameters.
        seed: On a CPU, the same seed, data and installation give the same result.
        optimiser: None is Adam, with a rate that falls from 0.1 to 0.001 over the `steps`.
        anneal: Bring the likelihood in gradually, over the first 40% of the steps.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes. A
            model that can take a keyword of this name is given it instead.
    """
    check_count("restarts", restarts, 1)
    check_count("steps", steps, 1)
    check_seed(seed)
    check_flag("anneal", anneal)
    if not (callable(model) and callable(guide)):
        raise InputError("svi needs a model and then a guide, such as AutoNormal(model).")
    if optimiser is None:
        optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.01), b2=0.99)
    elif not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"optimiser must come from optax, as optax.adam(0.01) does; got {optimiser!r}."
        )
    check_not_forked()
    checkpoint, kwargs = claim_checkpoint(model, checkpoint, kwargs)
    discrete = discrete_sites(partial(model, *args, **kwargs))
    if isinstance(guide, AutoGuide):
        refuse_discrete(discrete)
    if is_traced((args, kwargs)):
        guide = unused_copy(guide)
    base, key = SVI(model, guide, optimiser, RepeatableELBO()), jax.random.key(seed)
    first = base.init(key, *args, **kwargs)
    check_guide(partial(guide, *args, **kwargs), base.get_params(first), discrete)

    options: dict[str, Any] = {"steps": int(steps), "anneal": bool(anneal), "seed": int(seed)}
    given = Objective(base, first, Template(args, kwargs), **options)
    objective, program, data = read_objective(given)

    def begin() -> Descent:
        # The steps take their keys from chain 0.
        keys = jax.random.split(jax.random.fold_in(key, 1), restarts)
        states = _starts(base, first, keys, args, kwargs)
        return jax.vmap(objective.descent_from)(states)

    def finish(ends: Ends) -> tuple[dict[str, Array], Array, Doubts]:
        elbos, traces = jnp.asarray(ends.descents.elbo), jnp.asarray(ends.traces)
        best = jnp.argmax(jnp.where(jnp.isfinite(elbos), elbos, -jnp.inf))
        params = base.get_params(objective.state_of(jax.tree.map(lambda a: a[best], ends.descents)))
        # NumPyro skips a step whose loss or gradient is not finite, and gives its loss as NaN.
        stalled = jnp.isnan(traces[best, steps // 2 :]).mean() > _MOST_SKIPPED
        unfitted = without_gradient(partial(guide, *args, **kwargs), params)
        return params, elbos, Doubts(stalled, _rising(traces[best]), unfitted)

    def purely(data: Data) -> tuple[dict[str, Array], Array, Doubts]:
        return finish(loop_descents(objective, data, begin()))

    if in_users_program(program, (data, first)):
        refuse_checkpoint("svi", checkpoint)
        params, elbos, doubts = jax.jit(purely)(data)
    else:
        settings = options | {"restarts": int(restarts)}
        with fitting("svi", numbers_in(args, kwargs), settings, checkpoint):
            check_same_objective(objective, optimiser, data)
            ends = run_plan(run_descents(objective, data, evaluate_now(begin)))
        params, elbos, doubts = jax.jit(finish)(ends)
    converged = jnp.isfinite(elbos).any() & ~jnp.array(jax.tree.leaves(doubts)).any()
    if is_traced(elbos):
        return SVIResult(params, elbos, converged)
    if not np.isfinite(elbos).any():
        raise InputError("No restart has a finite ELBO. Check the data and the guide's supports.")
    if unfitted := [name for name, holds in doubts.unfitted.items() if holds]:
        warn(
            f"No gradient passes from the guide's draws to {in_brief(unfitted)}, so svi cannot fit "
            "it. Use a guide without such a parameter, or use RJMCMC or smc."
        )
    if doubts.stalled:
        warn(
            "Most steps were skipped, since the ELBO or its gradient was NaN. The usual cause is a "
            "NaN or an infinity in the unused side of a jnp.where. Replace such values first."
        )
    elif doubts.rising:
        warn("The best restart's ELBO was still rising. Raise `steps`, or standardise the data.")
    return SVIResult(params, np.asarray(elbos), bool(converged))


def _starts(base: SVI, first: SVIState, keys: Array, args: tuple, kwargs: dict) -> SVIState:
    """A state for each restart, as `svi` describes them."""
    automatic = isinstance(base.guide, AutoGuide)

    def fresh(key: Array, from_prior: bool) -> dict[str, Any]:
        guide = unused_copy(base.guide)
        if from_prior:
            guide.init_loc_fn = init_to_sample  # type: ignore[attr-defined]
        state = SVI(base.model, guide, base.optim, base.loss).init(key, *args, **kwargs)
        return base.optim.get_params(state.optim_state)

    def shaken(key: Array) -> dict[str, Any]:
        params = fresh(key, False)
        trace = handlers.trace(handlers.seed(base.guide, key)).get_trace(*args, **kwargs)
        for index, (name, site) in enumerate(trace.items()):
            support = site.get("kwargs", {}).get("constraint", constraints.real)
            constant = (
                site["type"] == "param" and site["args"] and not isinstance(site["value"], dict)
            )
            if constant and support in (constraints.real, constraints.real_vector):
                noise = jax.random.normal(jax.random.fold_in(key, index), jnp.shape(params[name]))
                params[name] += _JITTER * noise
        return params

    def start(index: Array, key: Array) -> SVIState:
        choices = [fresh(key, False), fresh(key, True)] if automatic else [shaken(key)] * 2
        params = jax.tree.map(
            lambda own, even, odd: jnp.where(index == 0, own, jnp.where(index % 2, odd, even)),
            base.optim.get_params(first.optim_state),
            *choices,
        )
        return first._replace(optim_state=base.optim.init(params))

    return jax.vmap(start)(jnp.arange(len(keys)), keys)


def _rising(elbos: Float[Array, " steps"]) -> Array:
    """Whether the last quarter beats the one before by a nat, and by more than chance."""
    quarter = len(elbos) // 4
    if quarter < 2:
        return jnp.array(True)
    before, after = elbos[-2 * quarter : -quarter], elbos[-quarter:]
    error = jnp.sqrt((jnp.nanvar(before) + jnp.nanvar(after)) / quarter)
    return jnp.nanmedian(after) - jnp.nanmedian(before) > 1 + 4 * error
