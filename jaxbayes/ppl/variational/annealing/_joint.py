"""Joins the factors of the active features and the outer sites into one Gaussian.

Independent factors understate the evidence of features that overlap, and so favour too few. The
joint Gaussian comes from one Newton step, with the curvature measured at one sd either side of the
mean. It is exact for a Gaussian posterior. The search cannot afford it at every proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbayes.ppl.moves.by_feature._laplace import inverse_root
from jaxbayes.ppl.target._layout import Position
from jaxbayes.ppl.variational._gaussians import independent
from jaxbayes.ppl.variational._objective import Factors, Noise, Objective

# Each number costs two gradients. Any beyond these stay independent.
MOST_JOINED = 64


class Joint(NamedTuple):
    """Some of the factors' standard normals are replaced by mean + root @ normals.

    Attributes:
        selection: A row for each of those numbers, with a 1 in its place. Spare rows are 0.
        root: Triangular.
    """

    selection: Float[Array, "joined numbers"]
    mean: Float[Array, " joined"]
    root: Float[Array, "joined joined"]

    def apply(self, noise: Noise) -> tuple[Noise, Float[Array, ""]]:
        """The new noise, and what that adds to the factors' log weight."""
        flat, unflatten = ravel_pytree(noise.normals)
        old = self.selection @ flat
        new = self.mean + self.root @ old
        log_determinant = jnp.log((self.root * jnp.eye(len(old))).sum(1)).sum()
        moved = noise._replace(normals=unflatten(flat + (new - old) @ self.selection))
        return moved, log_determinant + (old**2 - new**2).sum() / 2

    def undone(self) -> "Joint":
        """It leaves the factors independent."""
        return self._replace(mean=jnp.zeros_like(self.mean), root=jnp.eye(len(self.mean)))


def join(objective: Objective, choices: Position, factors: Factors) -> Joint:
    """It holds NaN if the log-density is not concave there."""
    zeros = objective.no_noise()
    flat, unflatten = ravel_pytree(zeros.normals)
    if not len(flat):
        return Joint(jnp.zeros((0, 0)), flat, jnp.zeros((0, 0)))
    in_use = jnp.concatenate([p.in_use(choices).repeat(p.shape[1]) for p in objective.parts])
    places = jnp.arange(min(len(flat), MOST_JOINED))[:, None]
    selection = (in_use & (jnp.cumsum(in_use) - 1 == places)).astype(flat.dtype)

    def slopes_along(direction: Array) -> Float[Array, "2 joined"]:
        slopes = objective.slopes(choices, factors, zeros._replace(normals=unflatten(direction)))
        whitened = [f.whiten(a).reshape(2, -1) for f, a in zip(factors, slopes, strict=True)]
        return jnp.where(in_use, jnp.concatenate(whitened, 1), 0) @ selection.T

    up, down = objective.map(slopes_along, selection, 4).swapaxes(0, 1)
    real = selection.sum(1)
    curvature = (down - up) / 2
    root = inverse_root((curvature + curvature.T) / 2 + jnp.diag(1 - real))
    slope = real @ (up + down) / 2 / real.sum().clip(1)
    return Joint(selection, root @ (slope @ root), root)


def joint_log_weights(
    objective: Objective, noise: Noise, choices: Position, factors: Factors, joint: Joint
) -> Float[Array, " draws"]:
    """Of the draws that the joint Gaussian makes of this noise."""
    marginals = _marginals(objective, factors, joint)

    def log_weight(noise: Noise) -> Array:
        moved, change = joint.apply(noise)
        total = objective.log_weight(choices, factors, moved, marginals) + change
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    return objective.map(log_weight, noise)


def _marginals(objective: Objective, factors: Factors, joint: Joint) -> Factors:
    """The mean and sd of each number under the joint Gaussian."""
    if not factors:
        return ()
    unflatten = ravel_pytree(objective.no_noise().normals)[1]
    shifts = unflatten(joint.mean @ joint.selection)
    before, after = map(jax.vmap(unflatten), (joint.selection, joint.root.T @ joint.selection))
    marginals = []
    for factor, shift, old, new in zip(factors, shifts, before, after, strict=True):
        centred = factor._replace(mean=jnp.zeros_like(factor.mean))
        growth = (centred.draw(new) ** 2 - centred.draw(old) ** 2).sum(0)
        marginals.append(independent(factor.draw(shift), jnp.sqrt(factor.variances + growth)))
    return tuple(marginals)
