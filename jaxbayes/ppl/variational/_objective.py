"""The ELBO of a model, given a value for each of its discrete sites.

Those values, with the blocks' booleans, are called the choices. A draw's log weight is the joint
log-density less that of the factors in use, and the ELBO of the choices is its mean.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxbayes._compat import partial_eval
from jaxbayes.ppl.target._density import Density, Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.target._separable import resized
from jaxbayes.ppl.target._sines import faster_sines
from jaxbayes.ppl.variational._gaussians import Gaussian, independent
from jaxbayes.ppl.variational._labellings import density_ratios, log_arrangements, log_traced
from jaxbayes.ppl.variational._parts import parts_of
from jaxbayes.runtime.placement._devices import is_cpu, local_devices

Factors = tuple[Gaussian, ...]
# The bytes that one restart may give the model's largest array, when it runs many copies at once.
_BYTES_ON_CPU, _BYTES_ON_ACCELERATOR = 2**21, 2**27
_FIRST_SD = 0.1


class Noise(NamedTuple):
    """The random numbers of one draw: `normals` for each part, and `ranks` for each block."""

    normals: tuple[Float[Array, "slots d"], ...]
    ranks: dict[str, Float[Array, " slots"]]


class Objective:
    """Of a target, whose separable blocks may be narrowed to their first few slots.

    Attributes:
        full: The target as it was given.
        target: The narrowed one. Choices and factors have its shapes.
        exchangeable: For each block, whether its slots are all alike. It may be traced.
        shared: The factors serve many choices, so those of idle slots are meaningful too.
    """

    def __init__(
        self,
        target: Target,
        exchangeable: Mapping[str, Bool[ArrayLike, ""]],
        largest_bytes: int,
        *,
        shared: bool,
        slots: int | None = None,
    ) -> None:
        self.full, self.target = target, _narrowed(target, slots)
        self.exchangeable, self.shared = exchangeable, shared
        self.parts = parts_of(self.target, shared)
        self.discrete = [*target.blocks] + [
            name for name, site in target.sites.items() if site.discrete
            if name not in target.leaves
        ]  # fmt: skip
        self.largest_bytes = max(largest_bytes, 1)
        self.density: Callable[[Position], Density] = partial_eval(
            self._density, self.target.blank, replacing=faster_sines(for_gradients=True)
        )

    def start(self, position: Position) -> tuple[Position, Factors]:
        """The choices of a position, and narrow factors around it."""
        factors = tuple(independent(part.read(position), _FIRST_SD) for part in self.parts)
        return {name: position[name] for name in self.discrete}, factors

    def position(self, choices: Position, values: tuple[Array, ...]) -> Position:
        position = self.target.blank | choices
        for part, each in zip(self.parts, values, strict=True):
            position = part.write(position, each)
        return position

    def widened(self, position: Position) -> Position:
        """With idle slots added, up to each block's own capacity."""
        return {
            name: a if a.shape == blank.shape else jnp.concatenate([a, blank[len(a) :]])
            for name, blank in self.full.blank.items()
            for a in [position[name]]
        }

    def draw(self, factors: Factors, noise: Noise) -> tuple[Array, ...]:
        return tuple(f.draw(normals) for f, normals in zip(factors, noise.normals, strict=True))

    def noise(self, key: Array, *shape: int) -> Noise:
        """From one call of the generator, since each takes long to compile."""
        sizes = [math.prod(part.shape) for part in self.parts]
        sizes += [block.capacity for block in self.target.blocks.values()]
        flat = jax.random.normal(key, (*shape, sum(sizes)))
        each = iter(jnp.split(flat, np.cumsum(sizes)[:-1].astype(int), -1))
        normals = tuple(next(each).reshape(*shape, *part.shape) for part in self.parts)
        return Noise(normals, {name: next(each) for name in self.target.blocks})

    def antithetic_noise(self, key: Array, pairs: int) -> Noise:
        """Along a leading axis, whose second half is the negative of the first."""
        return jax.tree.map(lambda a: jnp.concatenate([a, -a]), self.noise(key, pairs))

    def no_noise(self) -> Noise:
        """That of a draw at the means."""
        normals = tuple(jnp.zeros(part.shape) for part in self.parts)
        return Noise(normals, {n: jnp.zeros(b.capacity) for n, b in self.target.blocks.items()})

    def log_weight(
        self, choices: Position, factors: Factors, noise: Noise, marginals: Factors | None = None
    ) -> Float[Array, ""]:
        """`marginals` are the distributions of the draws, if the noise is not standard."""
        draws = self.draw(factors, noise)
        total = self.density(self.position(choices, draws)).tempered(1)
        for part, factor, normals in zip(self.parts, factors, noise.normals, strict=True):
            total -= jnp.where(part.in_use(choices), factor.log_density(normals), 0).sum()
        for name, holds in self.exchangeable.items():
            if holds is not False:
                gain = self._log_labellings(name, choices, marginals or factors, draws, noise)
                total += jnp.where(holds, gain, 0)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def slopes(self, choices: Position, factors: Factors, noise: Noise) -> tuple[Array, ...]:
        """For each part, those of the log-density at an antithetic pair of draws."""

        def log_density(values: tuple[Array, ...]) -> Array:
            return sum(self.density(self.position(choices, values)), jnp.zeros(()))

        def at(sign: Array) -> tuple[Array, ...]:
            signed = jax.tree.map(lambda a: sign * a, noise)
            return jax.grad(log_density)(self.draw(factors, signed))

        return jax.vmap(at)(jnp.array([1.0, -1.0]))

    def in_use(self, choices: Position) -> Array:
        """How many continuous numbers these choices have."""
        sizes = (part.in_use(choices).sum() * part.shape[1] for part in self.parts)
        return sum(sizes, jnp.zeros((), int))

    def map(self, function: Callable[[Any], PyTree], rows: PyTree, runs: float = 1) -> PyTree:
        """`vmap`, in batches that bound the memory. One row costs so many `runs` of the model."""
        if not jax.tree.leaves(rows):
            # The noise of a model with no continuous site. Two rows are one antithetic pair.
            return jax.vmap(function, axis_size=2)(rows)
        budget = _BYTES_ON_CPU if is_cpu(local_devices()) else _BYTES_ON_ACCELERATOR
        length, most = len(jax.tree.leaves(rows)[0]), budget / (runs * self.largest_bytes)
        if length <= most:
            return jax.vmap(function)(rows)
        size = math.ceil(length / math.ceil(length / max(int(most), 1)))
        # A remainder would be compiled apart, so the first rows fill the last batch.
        filled = jax.tree.map(lambda a: jnp.concatenate([a, a[: -length % size]]), rows)
        return jax.tree.map(lambda a: a[:length], lax.map(function, filled, batch_size=size))

    def _density(self, position: Position) -> Density:
        """The booleans of a narrowed block have the prior that its own capacity gives them."""
        names = [n for n, block in self.target.blocks.items() if block != self.full.blocks[n]]
        if not names:
            return self.target.density(position)
        rest = copy.copy(self.target)
        rest.leaves = rest.leaves | set(names)
        terms, density = self.full.terms(self.widened(position)), rest.density(position)
        return density._replace(log_prior=density.log_prior + sum(terms[name] for name in names))

    def _log_labellings(
        self, name: str, choices: Position, factors: Factors, draws: tuple, noise: Noise
    ) -> Array:
        block, active = self.target.blocks[name], choices[name]
        ratios: Any = jnp.ones((block.capacity, block.capacity))
        for part, factor, values in zip(self.parts, factors, draws, strict=True):
            if part.switch == name:
                ratios = density_ratios(factor, values)
        kinds = block.only(lambda site: site.discrete and not self.shared).pack(choices)
        alike = (kinds[:, :, None] == kinds[:, None]).all(0)
        traced = log_traced(ratios, noise.ranks[name], active, self.shared, alike)
        return log_arrangements(self.full.blocks[name].capacity, active.sum()) + traced


def _narrowed(target: Target, slots: int | None) -> Target:
    """The work on a block grows with its slots, whether or not they are active."""
    for name in target.separable:
        block = target.blocks[name]
        if slots is not None and slots < block.capacity:
            target, _ = resized(target, block, slots)
            target.blocks = target.blocks | {name: replace(block, capacity=slots)}
            own = name, *(site.name for site in block.sites)
            target.blank = target.blank | {each: target.blank[each][:slots] for each in own}
    return target
