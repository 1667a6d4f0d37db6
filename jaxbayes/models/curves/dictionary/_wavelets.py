"""Daubechies wavelets and symlets at any scale and location."""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pywt
from jaxtyping import Array

from jaxbayes._errors import InputError
from jaxbayes.models.curves.dictionary._kernels import Kernel

FAMILIES = (*(f"db{order}" for order in range(1, 21)), *(f"sym{order}" for order in range(2, 21)))
FAMILIES_IN_WORDS = "'db1' to 'db20' and 'sym2' to 'sym20'"

# Saved fits refer to wavelets by name, so neither the table nor its centring may change.
BINARY_DIGITS = 10


class Wavelet(Kernel):
    """A mother wavelet as a shape for `fit_curve`'s dictionary.

    `profile` has integral 0 and norm 1, and is shifted so that its energy is centred on z = 0.

    Args:
        name: "db1" to "db20" for a Daubechies wavelet, or "sym2" to "sym20" for a symlet. The
            number counts its vanishing moments. "db1" is Haar's wavelet, the only one that jumps.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or name not in FAMILIES:
            raise InputError(
                f"There is no wavelet {name!r}. The choices are {FAMILIES_IN_WORDS}; Haar's "
                "wavelet is 'db1'."
            )
        super().__init__(name, _profile(name), (-0.5, 0, 0.5) if name == "db1" else ())

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Wavelet, (self.name,)

    def __repr__(self) -> str:
        return f"Wavelet({self.name!r})"


def tabulate(name: str) -> np.ndarray:
    """psi on its support, from 0 in steps of 2 ** -BINARY_DIGITS (Daubechies and Lagarias 1992).

    The vector phi(t), phi(t + 1), ... is a product of two matrices in the order of the binary
    digits of t. Putting each digit before every shorter t forms all the products at once.
    """
    taps = pywt.Wavelet(name)
    low, high = _refinements(taps.rec_lo), _refinements(taps.rec_hi)
    # The endless zeros that close a dyadic t give phi at the integers.
    values = np.linalg.matrix_power(low[0], 64)[:, :1]
    for matrices in [low] * (BINARY_DIGITS - 1) + [high]:
        values = np.hstack([matrix @ values for matrix in matrices])
    return np.append(values.ravel(), 0)


def _refinements(taps: list[float]) -> list[np.ndarray]:
    """The two-scale relation as a matrix for each binary digit: sqrt(2) taps[2 i - j + digit]."""
    size = len(taps) - 1
    padded = np.sqrt(2) * np.pad(taps, size)
    i, j = np.indices((size, size))
    return [padded[size + 2 * i - j + digit] for digit in (0, 1)]


@cache
def _profile(name: str) -> Callable[[Array], Array]:
    """Cached, so that equal wavelets share compiled code."""
    if name == "db1":
        return _haar
    table = tabulate(name)
    table[0] = 0  # It is zero only up to rounding, and stands for all z to the left.
    return partial(_interpolate, table, float(np.average(np.arange(len(table)), weights=table**2)))


def _haar(z: Array) -> Array:
    return jnp.where((z >= -0.5) & (z < 0.5), jnp.where(z < 0, 1.0, -1.0), 0.0)


def _interpolate(table: np.ndarray, centre: float, z: Array) -> Array:
    """Linearly in a table, where z = 0 is at the index `centre`."""
    position = jnp.clip(z * 2**BINARY_DIGITS + centre, 0, len(table) - 1)
    index = position.astype(np.int32)
    left, rise = (
        jnp.asarray(column, position.dtype).take(index, mode="clip")
        for column in (table, np.diff(table, append=0))
    )
    return left + (position - index) * rise
