"""Runs a user's model in full precision: on the runner, or else inside the user's own program."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from jaxbayes._compat import ProgramSummary, is_traced
from jaxbayes._errors import InputError
from jaxbayes.infer._precision import in_full_precision
from jaxbayes.io._memory import explaining_exhaustion
from jaxbayes.runtime.placement._cluster import all_agree

P = ParamSpec("P")
T = TypeVar("T")


def runs_a_model(cure: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Marks a public call that evaluates a user's model. The `cure` is for a lack of memory."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        # The context as a decorator would add a frame of contextlib's, and warnings would name it.
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with explaining_exhaustion(cure):
                return function(*args, **kwargs)

        return in_full_precision(call)

    return decorate


def in_users_program(program: ProgramSummary, data: Any) -> bool:
    """Whether a model is being run inside the user's `jit`, `vmap` or mesh, and so must be pure."""
    traced = program.closes_over_tracers or is_traced((data, jax.random.key(0)))
    return traced or not jax.sharding.get_abstract_mesh().empty


def check_processes_agree(program: ProgramSummary, sites: str = "") -> None:
    """Those of a cluster must all have one model, with the same `sites` if those are known."""
    if not all_agree([program.digest, sites]):
        raise InputError("The processes have different models. Give all the same.")
