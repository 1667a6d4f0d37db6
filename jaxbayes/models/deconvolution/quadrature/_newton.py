"""The default's variational fit, in which the true values are integrated out.

Each component has a bivariate normal factor over (mean, log sd), whose expectations are taken on
Gauss-Hermite nodes. The ELBO is climbed by damped Newton steps. They are measured in each factor's
own standard deviations, where the Hessian is near the identity for any n and any outlier.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxbayes.infer._ascent import ascent
from jaxbayes.infer._divergences import dirichlet_divergence, expected_log_weights
from jaxbayes.infer._engine import Engine
from jaxbayes.infer._shards import across_shards
from jaxbayes.models.deconvolution._model import LOG_ROOT_TAU, Likelihood, Prior, sum_over_blocks
from jaxbayes.runtime._ascents import Ascent

# A fit with an emptier component is really a smaller fit, which another restart finds.
LEAST_COUNT = 0.5

_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(5)
_NODES = np.stack(np.meshgrid(_POINTS, _POINTS)).reshape(2, -1)
_NODE_WEIGHTS = np.outer(_MASSES, _MASSES).ravel() / _MASSES.sum() ** 2


class Problem(NamedTuple):
    """Only the length of `slots` matters: the prior has that many components."""

    blocks: Likelihood
    prior: Prior
    slots: Float[Any, " slots"]


class Factors(NamedTuple):
    """Expected counts of subjects, and the mean and Cholesky root of each (mean, log sd)."""

    active: Bool[Any, " k"]
    counts: Float[Any, " k"]
    centre: Float[Any, "k 2"]
    root: Float[Any, "k 2 2"]


class Position(NamedTuple):
    """`curvature` is minus the ELBO's Hessian over the six steps of each component."""

    factors: Factors
    damping: Float[Any, ""]
    curvature: Float[Any, "6*k 6*k"]


@dataclass(frozen=True)
class Newton(Ascent):
    """Climbs the ELBO of a mixture with a given number of components."""

    name: ClassVar[str] = "deconvolution/newton"
    sums_over_rows: ClassVar[bool] = True

    def engine(self, problem: Problem) -> Engine:
        # Among many subjects, a gain of one nat no longer shows in the density.
        tolerance = jnp.maximum(0.02, 2e-6 * across_shards(problem.blocks.weight.sum()))
        return ascent(partial(update, problem), tolerance=tolerance, patience=3)


def update(
    problem: Problem, key: Array, position: Position, steps: Int[Array, ""]
) -> tuple[Position, Float[Array, ""]]:
    """Take the best of three dampings, or stay put and damp harder next time."""
    factors = position.factors
    gradient, curvature = _derivatives(problem, factors)
    values, vectors = _eigh(curvature)
    dampings = position.damping * jnp.array([1 / 8, 1, 8])
    # Absolute values turn a saddle, such as two equal components, into a way out.
    moves = (gradient @ vectors / (jnp.abs(values) + dampings[:, None])) @ vectors.T
    moves = jnp.pad(moves, ((1, 0), (0, 0))).reshape(-1, len(factors.counts), 6)
    candidates = jax.vmap(partial(_moved, factors))(moves)
    candidates = jax.tree.map(lambda new, old: new.at[0].set(old), candidates, factors)
    elbo, gains = _compare(problem, candidates)
    best = jnp.argmax(jnp.where(jnp.isfinite(gains), gains, 0))
    factors = jax.tree.map(lambda a: a[best], candidates)
    damping = jnp.clip(jnp.roll(jnp.append(dampings, 64 * dampings[-1]), 1)[best], 1e-5, 1e12)
    emptied = (factors.active & (factors.counts < LEAST_COUNT)).any()
    return Position(factors, damping, curvature), jnp.where(emptied, -jnp.inf, elbo + gains[best])


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """On a CPU one matrix at a time, since batches of them are not safe on several devices."""

    def plain(matrix: Array) -> tuple[Array, Array]:
        return jnp.linalg.eigh(matrix)

    return lax.platform_dependent(matrix, cpu=sequential_vmap(plain), default=plain)


def _compare(problem: Problem, candidates: Factors) -> tuple[Array, Array]:
    """The first one's ELBO, and what each gains on it. Gains are taken row by row, for float32."""
    log_weights = jax.vmap(partial(_log_weights, problem))(candidates)
    nodes = lax.optimization_barrier(_nodes(candidates.centre, candidates.root))

    def of_block(rows: Likelihood) -> tuple[Array, Array]:
        expected = _expected(rows.log_density(*nodes), -2)
        bounds = logsumexp(log_weights[..., None] + expected, 1)
        return (rows.weight * bounds[0]).sum(), (rows.weight * (bounds - bounds[0])).sum(1)

    fit, gains = sum_over_blocks(of_block, problem.blocks)
    divergence = jax.vmap(partial(_divergence, problem))(candidates)
    return fit - divergence[0], gains - (divergence - divergence[0])


def _nodes(centre: Array, root: Array) -> Float[Array, "2 ... nodes"]:
    """The mean and the log sd at each factor's Gauss-Hermite nodes."""
    return jnp.moveaxis(
        centre[..., None] + (root[..., None] * jnp.asarray(_NODES, float)).sum(-2), -2, 0
    )


def _expected(values: Array, axis: int = -1) -> Array:
    """Over the nodes, which lie along an axis that is counted from the end."""
    weights = jnp.asarray(_NODE_WEIGHTS, float).reshape(-1, *[1] * (-1 - axis))
    return (weights * values).sum(axis)


def _concentrations(problem: Problem, factors: Factors) -> Float[Array, " slots"]:
    """Of the Dirichlet factor, over all of the prior's slots."""
    counts = jnp.where(factors.active, factors.counts, 0)
    return jnp.pad(counts, (0, len(problem.slots) - len(counts))) + problem.prior.concentration


def _log_weights(problem: Problem, factors: Factors) -> Float[Array, " k"]:
    """Their expectations, with a huge negative number in idle slots."""
    expected = expected_log_weights(_concentrations(problem, factors))[: len(factors.counts)]
    return jnp.where(factors.active, expected, -1e30)


def _component_divergence(prior: Prior, centre: Array, root: Array) -> Array:
    """KL from one component's factor to its prior."""
    entropy = 2 * LOG_ROOT_TAU + 1 + jnp.log(root[..., 0, 0]) + jnp.log(root[..., 1, 1])
    return -entropy - _expected(prior.log_density(*_nodes(centre, root)))


def _divergence(problem: Problem, factors: Factors) -> Float[Array, ""]:
    """KL from all the factors to their prior."""
    components = _component_divergence(problem.prior, factors.centre, factors.root)
    weights = dirichlet_divergence(_concentrations(problem, factors), problem.prior.concentration)
    return weights + jnp.where(factors.active, components, 0).sum()


def _moved_counts(factors: Factors, step: Float[Array, " k"]) -> Float[Array, " k"]:
    """Their total stays the number of subjects, as it is at any optimum."""
    counts = factors.counts * jnp.exp(step * lax.rsqrt(factors.counts))
    scale = factors.counts.sum(where=factors.active) / counts.sum(where=factors.active)
    return jnp.where(factors.active, scale * counts, 1)


def _moved_normal(centre: Array, root: Array, step: Float[Array, " 5"]) -> tuple[Array, Array]:
    """Two steps shift the centre, and three stretch the root."""
    shift, (log_first, shear, log_second) = jnp.split(step, [len(centre)])
    stretch = jnp.array([[jnp.exp(log_first), 0], [shear, jnp.exp(log_second)]])
    return centre + (root * shift).sum(1), (root[..., None] * stretch).sum(1)


def _moved(factors: Factors, steps: Float[Array, "k 6"]) -> Factors:
    """The factors after a step in each component's count and five in its normal."""
    steps = jnp.where(factors.active[:, None], steps, 0)
    centre, root = jax.vmap(_moved_normal)(factors.centre, factors.root, steps[:, 1:])
    return Factors(factors.active, _moved_counts(factors, steps[:, 0]), centre, root)


class _Sums(NamedTuple):
    """Over subjects, weighted by their responsibilities.

    `overlap` is the information that is lost by not knowing each subject's component.
    """

    counts: Float[Any, " k"]
    slopes: Float[Any, "k 2 nodes"]
    bends: Float[Any, "k 3 nodes"]
    overlap: Float[Any, "6*k 6*k"]


def _derivatives(problem: Problem, factors: Factors) -> tuple[Array, Array]:
    """The ELBO's gradient and minus its Hessian. That of the counts is the large-count limit."""
    sums = sum_over_blocks(partial(_sums, problem, factors), problem.blocks)

    def of_counts(step: Array) -> Array:
        moved = factors._replace(counts=_moved_counts(factors, step))
        fit = jnp.where(factors.active, sums.counts * _log_weights(problem, moved), 0).sum()
        return fit - dirichlet_divergence(
            _concentrations(problem, moved), problem.prior.concentration
        )

    def of_normal(step: Array, centre: Array, root: Array, slopes: Array, bends: Array) -> Array:
        """The ELBO of one component to second order, which needs no more passes over the data."""
        moved = _moved_normal(centre, root, step)
        a, b = _nodes(moved[0] - centre, moved[1] - root)
        fit = a * (slopes[0] + a * bends[0] / 2 + b * bends[1]) + b * (slopes[1] + b * bends[2] / 2)
        return _expected(fit) - _component_divergence(problem.prior, *moved)

    size = len(factors.counts)
    at = jnp.zeros((size, 5)), factors.centre, factors.root, sums.slopes, sums.bends
    gradient = jnp.column_stack(
        [jax.grad(of_counts)(jnp.zeros(size)), jax.vmap(jax.grad(of_normal))(*at)]
    )
    own = jnp.pad(-jax.vmap(jax.hessian(of_normal))(*at), ((0, 0), (1, 0), (1, 0)))
    own = jnp.where(factors.active[:, None, None], own.at[:, 0, 0].set(1), jnp.eye(6))
    gradient = jnp.where(factors.active[:, None], gradient, 0).ravel()
    return gradient, _block_diagonal(own) - sums.overlap


def _sums(problem: Problem, factors: Factors, rows: Likelihood) -> _Sums:
    """All that the gradient and the Hessian need of one block of rows."""
    nodes = lax.optimization_barrier(_nodes(factors.centre, factors.root))
    by_mean, by_log_sd = _along(rows.log_density, 0), _along(rows.log_density, 1)
    slopes = by_mean(*nodes), by_log_sd(*nodes)
    bends = [_along(*pair)(*nodes) for pair in ((by_mean, 0), (by_mean, 1), (by_log_sd, 1))]
    expected = _expected(rows.log_density(*nodes), -2)
    shares = jax.nn.softmax(_log_weights(problem, factors)[:, None] + expected, 0)
    shares = lax.optimization_barrier(shares)

    def weighted_sums(terms: Array) -> Array:
        return ((rows.weight * shares)[:, None] * terms).sum(-1)

    # How each subject's expected log-density changes with the five steps of `_moved_normal`.
    root = factors.root[..., None, None]
    first, second = root[:, 0, 0] * slopes[0] + root[:, 1, 0] * slopes[1], root[:, 1, 1] * slopes[1]
    z = _NODES[..., None]
    terms = first, second, first * z[0], second * z[0], second * z[1]
    of_counts = jnp.broadcast_to(lax.rsqrt(factors.counts)[:, None], shares.shape)
    scores = jnp.stack([of_counts, *(_expected(t, -2) for t in terms)], 1)
    scores = jnp.where(shares[:, None] > 0, scores, 0)
    shared = shares[:, None] * scores
    within = jnp.einsum("kar,kbr->kab", rows.weight * shared, scores)
    shared = shared.reshape(-1, len(rows.weight))
    return _Sums(
        (rows.weight * shares).sum(1),
        jnp.stack([weighted_sums(term) for term in slopes], 1),
        jnp.stack([weighted_sums(term) for term in bends], 1),
        _block_diagonal(within) - (rows.weight * shared) @ shared.T,
    )


def _along(function: Callable[..., Array], axis: int) -> Callable[..., Array]:
    """The derivative in one argument, of a function that treats each node apart."""

    def derivative(*nodes: Array) -> Array:
        def of_one(value: Array) -> Array:
            return function(*nodes[:axis], value, *nodes[axis + 1 :])

        return jax.jvp(of_one, (nodes[axis],), (jnp.ones_like(nodes[axis]),))[1]

    return derivative


def _block_diagonal(blocks: Float[Array, "k 6 6"]) -> Float[Array, "6*k 6*k"]:
    size = len(blocks)
    return (blocks[:, :, None] * jnp.eye(size)[:, None, :, None]).reshape(6 * size, 6 * size)
