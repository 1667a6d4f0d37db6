"""The options of a selection, and what every method gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbayes.models.selection._model import Design


@dataclass(frozen=True)
class Settings:
    """The options of `select_variables`, as JSON can hold them."""

    method: str
    seed: int
    missing: str
    chains: int
    particles: int
    sweeps: int | None
    max_variables: int


class Inferred(NamedTuple):
    """Draws over the candidates in standardised units, chain after chain.

    Attributes:
        coefficients: (draw, candidate). An entry is stored if and only if the column is in.
        sigma: (chain, draw).
        record: What JSON can hold of how the run went.
    """

    inclusion: np.ndarray
    coefficients: sparse.csr_array
    sigma: np.ndarray
    record: dict[str, Any]
    warnings: list[str]


class Missed(NamedTuple):
    """A model that a fit missed, with its least-squares fit and its log odds against the fit's."""

    columns: np.ndarray
    effects: np.ndarray
    sigma: float
    log_odds: float


def largest_model(design: Design) -> int:
    """The prior stops one column short of those that could fit any y exactly."""
    return int(min(design.candidates, design.freedom - 1))


def sparse_draws(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """From arrays of (draw, slot), in which a negative column marks an empty slot."""
    used = columns >= 0
    starts = np.r_[0, used.sum(1).cumsum()]
    parts = values[used].astype(np.float64), columns[used], starts
    return sparse.csr_array(parts, shape=(len(columns), width)).sorted_indices()
