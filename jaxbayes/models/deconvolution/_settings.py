"""The options of a deconvolution, and what every method gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise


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


class Inferred(NamedTuple):
    """In standardised units. `record` is what JSON can hold of how the run went."""

    density: Mixtures | Tabulated
    noise: Noise
    record: dict[str, Any]
    warnings: list[str]
