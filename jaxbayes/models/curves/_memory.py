"""Bounds on a curve fit's memory: a low one to refuse it by, a high one to budget with."""

from jaxbayes.models.curves._settings import Settings, starting_capacity
from jaxbayes.models.curves._strategy import CAPACITY_ON_CPU, choose_width

# A slot of a draw has four numbers, and a chain has a residual for each row.
_LEAST_SLOT_BYTES, _LEAST_ROW_BYTES = 16, 4
# Draws are held thrice while chunks are joined, and a chain also has a basis and scratch rows.
_AMPLE_SLOT_BYTES, _AMPLE_ROW_BYTES = 96, 512
# A wide subchain has a few copies of its basis, and the random numbers of a step.
_AMPLE_BASES, _AMPLE_RANDOM_BYTES = 4, 80_000


def least_bytes(rows: int, settings: Settings) -> int:
    """No fit with these settings can use less."""
    if settings.method == "rjmcmc":
        slots, chains = _sampler_slots_and_chains(rows, settings)
    else:
        slots, chains = 1, settings.restarts
    draws = settings.chains * settings.draws
    return draws * slots * _LEAST_SLOT_BYTES + chains * rows * _LEAST_ROW_BYTES


def least_wide_bytes(rows: int) -> int:
    """On a device: the bases of the two subchains that the smallest superchain has."""
    return 2 * _basis_bytes(rows, CAPACITY_ON_CPU)


def ample_bytes(rows: int, settings: Settings, series: int = 1) -> int:
    """A generous estimate, by which `fit_curves` chooses how many series run together."""
    slots, chains = _sampler_slots_and_chains(rows, settings)
    if "variational" in (settings.method, settings.start):
        chains = max(chains, 16 * settings.restarts)
    draws = settings.chains * settings.draws
    working = chains * rows * _AMPLE_ROW_BYTES
    if width := choose_width(rows, settings, series):
        subchains, slots = width
        each = _AMPLE_BASES * _basis_bytes(rows, slots) + _AMPLE_RANDOM_BYTES
        working += settings.chains * subchains * each
    return draws * slots * _AMPLE_SLOT_BYTES + working


def _basis_bytes(rows: int, capacity: int) -> int:
    return 4 * (capacity + 1) * (capacity + 1 + rows)


def _sampler_slots_and_chains(rows: int, settings: Settings) -> tuple[int, int]:
    slots = min(starting_capacity(rows), settings.max_features)
    return slots, settings.chains * len(settings.temperatures)
