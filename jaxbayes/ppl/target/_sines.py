"""Sines and cosines from sums and products alone, for a JAX whose own are not vectorised.

JAX 0.10 calls the C library for each element on a CPU, which takes most of the time of any model
of periodic sources. These are within 2e-7, plus what the rounding of the angle already costs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbayes.runtime.placement._devices import is_cpu, local_devices

_FIRST_VECTORISED = 0, 12
# The first two have so few bits that their whole multiples are exact (Cody and Waite, 1980).
_HEAD, _MIDDLE = 201 / 64, 127 / 2**17
_PARTS_OF_PI = _HEAD, _MIDDLE, math.pi - _HEAD - _MIDDLE
_TAYLOR = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6, 0, -1)]


def faster_sines(for_gradients: bool = False) -> dict[str, Callable[[Array], Array]]:
    """By the names of the primitives that they replace. Empty where JAX's own are as fast.

    Those `for_gradients` have each other as derivatives, which makes reverse mode much cheaper.
    """
    if jax.__version_info__[:2] >= _FIRST_VECTORISED or not is_cpu(local_devices()):
        return {}
    if for_gradients:
        return {"sin": _SINE_FOR_GRADIENTS, "cos": _COSINE_FOR_GRADIENTS}
    return {"sin": sine, "cos": cosine}


@jax.jit
def sine(angle: Array) -> Array:
    if angle.dtype != np.float32:
        return jnp.sin(angle)
    turns = jnp.round(angle / math.pi)
    return _sign(turns) * _sine_beyond(angle, turns)


@jax.jit
def cosine(angle: Array) -> Array:
    if angle.dtype != np.float32:
        return jnp.cos(angle)
    turns = jnp.floor(angle / math.pi)
    return -_sign(turns) * _sine_beyond(angle, turns + 0.5)


def _with_derivative(function: Callable[..., Array], derivative: Callable[..., Array]) -> Callable:
    custom = jax.custom_jvp(function)
    custom.defjvps(lambda tangent, _, angle: tangent * derivative(angle))
    return jax.jit(custom)


_SINE_FOR_GRADIENTS = _with_derivative(sine, cosine)
_COSINE_FOR_GRADIENTS = _with_derivative(cosine, lambda angle: -sine(angle))


def _sign(turns: Array) -> Array:
    """-1 to this whole power."""
    return 1 - 2 * (turns - 2 * jnp.floor(turns / 2))


def _sine_beyond(angle: Array, turns: Array) -> Array:
    """The sine of `angle` - pi x `turns`, which is within about a right angle of 0."""
    for part in _PARTS_OF_PI:
        angle -= turns * part
    # The bounds matter only for an angle so large that it has no digits left.
    angle = jnp.clip(angle, -2, 2)
    series = jnp.zeros_like(angle)
    for coefficient in _TAYLOR:
        series = (series + coefficient) * angle**2
    return jnp.clip(angle + angle * series, -1, 1)
