"""The options of a deconvolution, and what every method gives back."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxbayes._errors import InputError
from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.runtime.checkpoint._folder import CURRENT, at_first

# The values that a checkpoint ran with, if it is older than these options.
IMPLIED = {"concentration": None}
_CONCENTRATIONS = 1e-4, 100


@dataclass(frozen=True)
class Settings:
    """The options of `deconvolve`, as JSON can hold them."""

    error: str
    method: str
    seed: int
    error_variance: str
    max_components: int
    anneal: bool
    restarts: int
    chains: int
    sweeps: int
    concentration: float | None = None


def check_concentration(value: object) -> None:
    """Raise an `InputError` unless it is a number that the methods can work with in float32."""
    least, most = _CONCENTRATIONS
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= float(value) <= most):  # type: ignore[arg-type]
        raise InputError(
            f"concentration must be a number from {least:g} to {most:g}, such as 0.1; "
            f"got {value!r}."
        )


class Failure(NamedTuple):
    """How a method fell short, and what to do if no fault of the model explains it."""

    finding: str
    advice: str


class Inferred(NamedTuple):
    """In standardised units. `record` is what JSON can hold of how the run went."""

    density: Mixtures | Tabulated
    noise: Noise
    record: dict[str, Any]
    failures: list[Failure]


def checks_itself() -> bool:
    """False if the checkpoint was begun by a release whose runs had no checks of their own.

    Its jobs must stay as they were. Ask before the first job.
    """
    checkpoint = CURRENT.get()
    return bool(at_first("checks", int(checkpoint is None or not checkpoint.saved)))
