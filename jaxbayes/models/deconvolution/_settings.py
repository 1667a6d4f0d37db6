"""The options of a deconvolution, and what every method gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.runtime.checkpoint._folder import CURRENT, at_first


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
