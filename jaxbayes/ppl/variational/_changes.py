"""Changes to one number of a discrete site, each of which undoes itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._parts import binary_sites


class Numbers:
    """Some discrete sites, laid end to end as one vector of whole numbers."""

    def __init__(self, target: Target, names: list[str]) -> None:
        self._blanks = {name: target.blank[name] for name in names}
        two_valued = {*target.blocks, *binary_sites(target)}
        sizes = [blank.size for blank in self._blanks.values()]
        self._ends = np.cumsum(sizes, dtype=int)
        self.binary = np.repeat([name in two_valued for name in names], sizes).astype(bool)

    def pack(self, choices: Position) -> Int[Array, " numbers"]:
        return jnp.concatenate([choices[name].ravel() for name in self._blanks], dtype=int)

    def unpack(self, numbers: Int[Array, " numbers"]) -> Position:
        each = zip(self._blanks.items(), jnp.split(numbers, self._ends[:-1]), strict=True)
        return {name: a.reshape(blank.shape).astype(blank.dtype) for (name, blank), a in each}

    def ranges(self, starts: Position) -> Float[Array, " numbers"]:
        """How far each number varies among these positions. No change is longer."""
        return jnp.ptp(jax.vmap(self.pack)(starts), 0).clip(1).astype(float)

    def pairing(self, key: Array, ranges: Float[Array, " numbers"]) -> "Pairing":
        """Its distances are log-uniform, so that both short and long changes are tried."""
        lengths, phases = jax.random.uniform(key, (2, len(ranges)))
        distances = jnp.where(self.binary, 1, ((ranges + 1) ** lengths).astype(int).clip(1))
        return Pairing(distances, jnp.where(self.binary, 0, (2 * distances * phases).astype(int)))


class Pairing(NamedTuple):
    """For each number, a division of its values into pairs that lie a `distance` apart."""

    distance: Int[Array, " numbers"]
    offset: Int[Array, " numbers"]

    def partners(self, numbers: Int[Array, " numbers"]) -> Int[Array, " numbers"]:
        is_upper = (numbers + self.offset) // self.distance % 2
        return numbers + (1 - 2 * is_upper) * self.distance
