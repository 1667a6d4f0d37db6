"""Full precision in matrix products. NVIDIA GPUs otherwise use TF32, which has three digits."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from jaxbayes.infer._engine import Engine

P = ParamSpec("P")
T = TypeVar("T")


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """It covers all that the function calls, except a product that names its own precision."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def precise_engine(init: Callable[..., object], step: Callable[..., tuple]) -> Engine:
    """For an engine that calls a user's functions, which the user compiles outside the runner."""
    return Engine(in_full_precision(init), in_full_precision(step))
