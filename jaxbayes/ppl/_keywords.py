"""Tells whose keyword an option is, since the engines pass all others on to the model."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from jaxbayes._errors import InputError, warn
from jaxbayes.io._archive import PathLike


class _NotGiven:
    """Unlike None, no model can have been given it."""

    def __repr__(self) -> str:
        return "<none>"


NOT_GIVEN: Any = _NotGiven()


def claim_checkpoint(
    model: Callable[..., Any], checkpoint: Any, kwargs: dict[str, Any]
) -> tuple[PathLike | None, dict[str, Any]]:
    """The folder, and the model's keywords. A model that can take `checkpoint` is given it."""
    if checkpoint is NOT_GIVEN:
        return None, kwargs
    if not takes_keyword(model, "checkpoint"):
        return checkpoint, kwargs
    is_named = "checkpoint" in inspect.signature(model).parameters
    if not is_named and isinstance(checkpoint, str | os.PathLike):
        warn(
            "The model takes any keyword, so `checkpoint` goes to it and the run is not saved. To "
            "save the run, wrap the model in a function that names its arguments."
        )
    return None, kwargs | {"checkpoint": checkpoint}


def takes_keyword(model: Callable[..., Any], name: str) -> bool:
    """By that name, or among any keywords."""
    try:
        inspect.signature(model).bind_partial(**{name: None})
    except (TypeError, ValueError):
        return False
    return True


def refuse_checkpoint(function: str, checkpoint: PathLike | None) -> None:
    """For a call that must be pure."""
    if checkpoint is not None:
        raise InputError(
            f"Under jit, vmap or a mesh of your own, {function} saves nothing. Leave out "
            "`checkpoint`, or call it outside them."
        )
