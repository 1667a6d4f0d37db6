"""`RJMCMC`: reversible jump as a NumPyro kernel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.infer.mcmc import MCMCKernel

from jaxbayes._compat import evaluate_now, is_single_key, release_loops
from jaxbayes._errors import InputError, check_choice, warn
from jaxbayes._limits import check_count
from jaxbayes.ppl._chain import MASKS, Chain, State
from jaxbayes.ppl._devices import runs_a_model
from jaxbayes.ppl._options import (
    NUTS_DEPTH,
    OTHERS,
    born_alike,
    check_birth,
    prefers_nuts,
    read_birth,
)
from jaxbayes.ppl._summary import Blocks, blocks_of, warn_of_count_priors
from jaxbayes.ppl.moves._custom import Move, read_moves
from jaxbayes.ppl.moves._sweep import Sweep
from jaxbayes.ppl.target._checks import Findings, check_model, immobile_warning
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._read import read_target
from jaxbayes.runtime._forks import check_not_forked

_CURE = (
    "Lower the capacity of a block, or the number of chains or temperatures, or give fewer data."
)


@dataclass
class _Prepared:
    """A model with its arguments. It is kept, since NumPyro starts each sequential chain afresh."""

    identity: list
    target: Target
    checked: bool = False
    chain: Chain | None = None


class RJMCMC(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC` that samples models with blocks of `features`.

    Args:
        model: A NumPyro model.
        sweeps: Passes over all the sites for each draw.
        others: How continuous sites outside the blocks move: by "nuts" or a random "walk". "auto"
            walks if they hold at most three numbers, or if the model has no usable gradient.
        birth: Distributions that propose these sites of a new feature, in place of their priors.
        inverse_temperatures: Falling from 1, for parallel tempering of the likelihood.
        moves: Proposals of your own, each of which is tried once a sweep. See `check_move`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging", "total_log_likelihood")
    # Kernels that were pickled without these get them from here.
    _findings = Findings()
    _outer: tuple[str, ...] | None = None
    _moves: tuple[Move, ...] = ()

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        sweeps: int = 4,
        others: str = "auto",
        birth: Mapping[str, dist.Distribution] | None = None,
        inverse_temperatures: Sequence[float] = (1.0,),
        moves: Sequence[Move] = (),
    ) -> None:
        check_count("sweeps", sweeps, 1)
        check_choice("others", others, OTHERS)
        self.model, self._sweeps, self._others = model, sweeps, others
        self._birth, self._powers = read_birth(birth), _read_ladder(inverse_temperatures)
        self._moves, self._warmup = read_moves(moves), 0
        self._blocks: Blocks | None = None
        self._prepared: _Prepared | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_prepared": None}

    @runs_a_model(_CURE)
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> State:
        check_not_forked()
        self._warmup = num_warmup
        prepared, single = self._prepare(model_args, model_kwargs), is_single_key(rng_key)
        given = _read_given(prepared.target, init_params or {}, () if single else (len(rng_key),))
        if not prepared.checked:
            release_loops(lambda kernel: isinstance(kernel, RJMCMC))
            self._check(prepared.target, given if single else {n: a[0] for n, a in given.items()})
            prepared.checked, prepared.chain = True, None
        start = self._chain(model_args, model_kwargs).start
        return (start if single else jax.vmap(start))(rng_key, given)

    @runs_a_model(_CURE)
    def sample(self, state: State, model_args: tuple, model_kwargs: dict) -> State:
        step = self._chain(model_args, model_kwargs).step
        return jax.vmap(step)(state) if state.i.ndim else step(state)

    @runs_a_model(_CURE)
    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Position], dict]:
        return runs_a_model(_CURE)(self._chain(model_args, model_kwargs).values)

    def get_diagnostics_str(self, state: State) -> str:
        masks = jax.device_get(state.z[MASKS])
        return ", ".join(f"{name} {mask.sum()} of {mask.size}" for name, mask in masks.items())

    def _check(self, target: Target, given: Position) -> None:
        self._findings = check_model(
            target, given, needs_gradient=prefers_nuts(target, self._others)
        )
        self._blocks = evaluate_now(partial(blocks_of, target))
        self._outer = tuple(site.name for site in target.outer.sites)
        warn_of_count_priors(self._blocks or {})
        if immobile := self._findings.immobile:
            warn(immobile_warning(immobile))

    def _chain(self, args: tuple, kwargs: dict | None) -> Chain:
        prepared = self._prepare(args, kwargs)
        if prepared.chain is None:
            uses_nuts = (
                prefers_nuts(prepared.target, self._others) and not self._findings.nan_gradient
            )
            sweep = Sweep(prepared.target, NUTS_DEPTH * uses_nuts, self._birth, self._moves)
            rounds = self._findings.rounds
            prepared.chain = Chain(sweep, self._sweeps, self._powers, self._warmup, rounds)
        return prepared.chain

    def _prepare(self, args: tuple, kwargs: dict | None) -> _Prepared:
        parts, structure = jax.tree.flatten((args, kwargs or {}))
        identity = [structure, jnp.result_type(float), self._warmup, *map(id, parts)]
        if self._prepared is None or self._prepared.identity != identity:
            target = read_target(self.model, args, kwargs or {})
            check_birth(self._birth, target)
            target.separable = born_alike(self._birth, target, target.separable)
            self._prepared = _Prepared(identity, target)
        return self._prepared


def _read_ladder(given: Any) -> np.ndarray:
    powers = np.ravel(given)
    numbers = powers.size and powers.dtype.kind in "iuf"
    if not (numbers and powers[0] == 1 and powers[-1] > 0 and (np.diff(powers) < 0).all()):
        raise InputError(f"inverse_temperatures must fall from 1, and stay above 0; got {given!r}.")
    return powers.astype(float)


def _read_given(target: Target, given: Mapping[str, Any], chains: tuple[int, ...]) -> Position:
    """`init_params` are unconstrained, as for NumPyro's own kernels, and may leave sites out."""
    for name, value in given.items():
        if name not in target.blank:
            raise InputError(f"init_params names {name!r}, which is not a latent site.")
        if jnp.shape(value) != (shape := chains + target.blank[name].shape):
            raise InputError(
                f"init_params[{name!r}] must have shape {shape}; got {jnp.shape(value)}."
            )
    return {name: jnp.asarray(value, target.blank[name].dtype) for name, value in given.items()}
