"""Which continuous numbers of a model share a Gaussian factor, and when each factor is in use."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._layout import Group, Position

# The most outer numbers that have one full covariance. It is learnt from a pair of draws a step.
MOST_JOINT = 32


class Part(NamedTuple):
    """Continuous sites whose factors are held in one `Gaussian`.

    Attributes:
        elementwise: Each number of the group's one slot counts as a slot.
        switch: The binary site that has an element for each slot. None means always in use.
        in_use_at: The value of the switch at which a slot's factor is in use.
    """

    group: Group
    elementwise: bool = False
    switch: str | None = None
    in_use_at: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        """Slots, and numbers in each."""
        size = len(self.group.discrete)
        return (size, 1) if self.elementwise else (self.group.capacity, size)

    def in_use(self, choices: Position) -> Bool[Array, " slots"]:
        if self.switch is None:
            return jnp.ones(self.shape[0], bool)
        return choices[self.switch].ravel().astype(bool) == self.in_use_at

    def read(self, position: Position) -> Float[Array, "slots d"]:
        matrix = self.group.pack(position)
        return matrix if self.elementwise else matrix.T

    def write(self, position: Position, values: Float[Array, "slots d"]) -> Position:
        """A site's factor for a switch of 0 is written after that for 1, where it is in use."""
        if not self.in_use_at:
            values = jnp.where(self.in_use(position)[:, None], values, self.read(position))
        return position | self.group.unpack(values if self.elementwise else values.T)


def parts_of(target: Target, switched: bool) -> tuple[Part, ...]:
    """A part for each block, and then those of the outer sites.

    If `switched`, an outer site with the shape of a binary one has a factor for either value of
    it. A slab that is dropped then keeps the factor that it would have if it were in. With one
    factor it would return to its prior, and the variable would never come back.
    """
    parts = [
        Part(block.only(lambda site: not site.discrete), switch=name)
        for name, block in target.blocks.items()
    ]
    binary = binary_sites(target) if switched else []
    switches = {site.shape: site.name for site in target.outer.sites[::-1] if site.name in binary}
    joint, apart, size = [], [], 0
    for site in sorted(target.outer.sites, key=lambda site: math.prod(site.shape)):
        if site.discrete:
            continue
        if switch := switches.get(site.shape):
            parts += [Part(Group(None, 1, (site,)), True, switch, at) for at in (True, False)]
        elif (size := size + math.prod(site.shape)) <= MOST_JOINT:
            joint.append(site)
        else:
            apart.append(site)
    parts += [Part(Group(None, 1, tuple(joint))), Part(Group(None, 1, tuple(apart)), True)]
    return tuple(part for part in parts if math.prod(part.shape))


def binary_sites(target: Target) -> list[str]:
    """The discrete sites whose only values are 0 and 1."""
    found: list[str] = []

    def look(position: Position) -> None:
        for name, message in target._trace(position).items():
            if name in target.sites and target.sites[name].discrete:
                support = message["fn"].support
                while isinstance(support, constraints.independent):
                    support = support.base_constraint
                found.extend([name] * isinstance(support, type(constraints.boolean)))

    jax.eval_shape(look, target.blank)
    return found
