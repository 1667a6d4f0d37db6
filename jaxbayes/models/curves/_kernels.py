"""The shapes that a curve is built from."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbayes._errors import InputError


@dataclass(frozen=True)
class Kernel:
    """A shape that a feature can take.

    Attributes:
        name: Labels its features in results and saved fits.
        profile: An elementwise JAX function of z = (x - centre) / width. It should be finite for
            every z, and about 1 in height.
        edges: The values of z at which the profile jumps. Only these can be reported as jumps.
    """

    name: str
    profile: Callable[[Array], Array]
    edges: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or not callable(self.profile):
            raise InputError("A Kernel needs a name and a function: Kernel('name', profile).")
        try:
            edges = tuple(sorted({float(edge) for edge in self.edges}))
        except (TypeError, ValueError):
            edges = (math.nan,)
        if not all(map(math.isfinite, edges)):
            raise InputError(f"edges must be a sequence of finite numbers; got {self.edges!r}.")
        object.__setattr__(self, "edges", edges)


# Saved fits refer to these by name, so a profile may never change.
BUILT_IN = {
    kernel.name: kernel
    for kernel in (
        Kernel("haar", lambda z: jnp.where(jnp.abs(z) <= 1, 1.0, 0.0), edges=(-1, 1)),
        Kernel("laplace", lambda z: jnp.exp(-jnp.abs(z))),
        Kernel("gaussian", lambda z: jnp.exp(-z * z / 2)),
        Kernel("exponential", lambda z: jnp.where(z >= 0, jnp.exp(-jnp.abs(z)), 0.0), edges=(0,)),
        Kernel("step", lambda z: jnp.where(z >= 0, 0.5, -0.5), edges=(0,)),
        Kernel("ricker", lambda z: (1 - z * z) * jnp.exp(-z * z / 2)),
    )
}

Kernels = tuple[Kernel, ...]


def resolve_dictionary(dictionary: str | Kernel | Iterable[str | Kernel]) -> Kernels:
    """The kernels that a `dictionary=` argument names."""
    single = isinstance(dictionary, str) or not isinstance(dictionary, Iterable)
    kernels: list[Kernel] = []
    for entry in [dictionary] if single else dictionary:  # type: ignore[union-attr]
        if isinstance(entry, Kernel):
            kernels.append(_checked(entry))
        elif isinstance(entry, str) and (entry == "kernels" or entry in BUILT_IN):
            kernels.extend(BUILT_IN.values() if entry == "kernels" else [BUILT_IN[entry]])
        else:
            raise InputError(
                f"dictionary has no kernel {entry!r}. Use 'kernels' for all of them, any of "
                f"{', '.join(map(repr, BUILT_IN))}, or a jaxbayes.Kernel."
            )
    names = [kernel.name for kernel in kernels]
    if not names:
        raise InputError("dictionary is empty. Name at least one kernel, or use 'kernels'.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"dictionary has {repeated[0]!r} more than once. List each kernel once.")
    return tuple(kernels)


def _checked(kernel: Kernel) -> Kernel:
    if kernel.name in BUILT_IN:
        raise InputError(f"The kernel name {kernel.name!r} is built in. Give yours another name.")
    far = np.logspace(-3, 7, 41)
    z = jnp.asarray(np.concatenate([-far, [0.0], far]))
    try:
        traced = jax.eval_shape(lambda z: kernel.profile(z), z)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The profile of kernel {kernel.name!r} cannot be compiled. Write it with jax.numpy, "
            "and jnp.where in place of `if`."
        ) from error
    if getattr(traced, "shape", None) != z.shape:
        raise InputError(f"The profile of kernel {kernel.name!r} must give one value for each z.")
    if not (finite := np.isfinite(kernel.profile(z))).all():
        raise InputError(
            f"The profile of kernel {kernel.name!r} is not finite at "
            f"z = {np.asarray(z)[~finite][0]:.3g}. It must be finite for every z."
        )
    return kernel
