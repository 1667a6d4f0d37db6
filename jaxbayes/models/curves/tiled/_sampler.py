"""A sweep of a long series: the deep sampler's moves on some tiles, at a fixed cost for a move.

The moves see only the tile's surrogate likelihood, and are reversible for it. So one
Metropolis-Hastings step on the true rows corrects them all, as in the surrogate transition method.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes.infer import Padded, _reversible_jump
from jaxbayes.infer._engine import choose, when
from jaxbayes.infer._gamma import normal_from_uniform
from jaxbayes.models.curves._model import Parameters
from jaxbayes.models.curves._noise import Data
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves.rjmcmc import _block, _moves
from jaxbayes.models.curves.rjmcmc._sampler import CurveSampler, Info, Replica, State, begin_sweep
from jaxbayes.models.curves.rjmcmc._span import COLUMNS
from jaxbayes.models.curves.tiled import _narrow, _proposals, _rows, _selection, _tile
from jaxbayes.models.curves.tiled._mesh import Mesh
from jaxbayes.models.curves.tiled._rows import Rows
from jaxbayes.models.curves.tiled._surrogate import Surrogate
from jaxbayes.models.curves.tiled._tile import Tile


class Problem(NamedTuple):
    """The deep sampler's problem, with a mesh and the number of tiles in a sweep.

    Attributes:
        warming: Whether the likelihood is still cooling. Each step sets it.
    """

    data: Data
    prior: Prior
    inverse_temperatures: Any
    cooling_sweeps: ArrayLike
    mesh: Mesh
    tiles: ArrayLike
    warming: Any = False


class Sweep(NamedTuple):
    """What stays the same from tile to tile. `fixed` holds the hyperparameters."""

    problem: Problem
    fixed: Parameters
    x: Rows
    precisions: Rows


class Curve(NamedTuple):
    """What passes from tile to tile. `scratch` is for the tile's own rows."""

    features: Padded
    intercept: Float[Array, ""]
    residuals: Rows
    scratch: Rows
    info: _reversible_jump.Info


@dataclass(frozen=True)
class TiledSampler(CurveSampler):
    """For independent noise and a prior without sites. Each tile has so many `cells`."""

    name: ClassVar[str] = "curve/tiled"
    version: ClassVar[int] = 1
    cells: int = 128

    def step(self, problem: Any, key: Array, state: State) -> tuple[State, Info]:
        warming = state.sweeps < problem.cooling_sweeps
        # The first few features would tilt the kernels' probabilities, and so all the later ones.
        # A rough series has so many that the tilt would take longer than a run to undo.
        held = warming & (problem.mesh.size > self.cells)
        prior = problem.prior._replace(learn_kernels=problem.prior.learn_kernels & ~held)
        return super().step(problem._replace(prior=prior, warming=warming), key, state)

    def sweep(
        self, problem: Any, key: Array, replica: Replica, inverse_temperature: Array
    ) -> tuple[Replica, _reversible_jump.Info]:
        """Update the noise and the hyperparameters, then the features of each tile in turn."""
        fixed_key, narrow_key, tiles_key = jax.random.split(key, 3)
        parameters, residuals, stale = self._refresh(problem.data, replica)
        parameters, residuals, whiten = begin_sweep(
            fixed_key, self.kernels, self.noise, problem, parameters, residuals, inverse_temperature
        )
        rows = jnp.where(problem.data.observed, problem.data.x, 1), whiten.diagonal**2, residuals
        x, precisions, residuals = map(_rows.lengthened, rows)
        sweep = Sweep(problem, parameters, x, precisions)

        def update(index: Array, curve: Curve) -> Curve:
            tile_key, update_key = jax.random.split(jax.random.fold_in(tiles_key, index))
            uniforms = jax.random.uniform(tile_key, (_tile.UNIFORMS,))
            tile = _tile.choose_tile(
                self.kernels, self.cells, x, problem.mesh, uniforms, problem.warming
            )
            return _update_tile(sweep, tile, update_key, curve)

        features, residuals, info = _narrow.renew(
            narrow_key, self.kernels, problem.prior, parameters, x, precisions, residuals
        )
        start = Curve(features, parameters.intercept, residuals, residuals, info)
        features, intercept, residuals, _, info = lax.fori_loop(0, problem.tiles, update, start)
        parameters = parameters._replace(features=features, intercept=intercept)
        # The residuals are rounded for each tile, and not for each move.
        return Replica(parameters, _rows.shortened(residuals), stale + problem.tiles), info


def _update_tile(sweep: Sweep, tile: Tile, key: Array, curve: Curve) -> Curve:
    """Only a tile that spans the whole series can move the intercept."""
    problem, fixed, x, precisions = sweep
    uniforms_key, moves_key = jax.random.split(key)
    uniforms = jax.random.uniform(uniforms_key, (4 + COLUMNS,))
    (to_accept,), for_window, for_normals = jnp.split(uniforms, [1, 4])
    # Births need not try the widths that the tile leaves out.
    least = jnp.maximum(problem.prior.min_log_width, tile.least_log_width)
    prior = problem.prior._replace(min_log_width=least)
    window, old, others, log_count_ratios = _selection.select(
        tile, prior, fixed.rate, curve.features, for_window
    )

    old_level = jnp.where(tile.whole, curve.intercept, 0)
    target = _rows.copy(tile, curve.residuals, old_level, curve.scratch)
    target = _rows.add_features(tile, x, old, 1, target)
    surrogate = Surrogate.of(_rows.moments(tile, x, precisions, target))

    level_sd = jnp.where(tile.whole, prior.intercept_sd, 0)
    design = _block.Design.of(
        tile.kernels, surrogate.x, surrogate.whiten, fixed.coefficient_sd, level_sd
    )
    given = _moves.Given(problem.data, prior, fixed, design, window, tile.admits)
    engine = _proposals.jumps(given, log_count_ratios)
    start = engine.init(old, _block.build(design, old, surrogate.target))
    (new, block), info = engine.step(moves_key, start)
    new, level = _block.draw(design, new, surrogate.target, normal_from_uniform(for_normals))

    before = surrogate.misfit(tile.kernels, old, old_level)
    after = surrogate.misfit(tile.kernels, new, level)
    proposed = _rows.add_features(tile, x, new, -1, target)
    gain = _rows.log_likelihood_gain(tile, precisions, curve.residuals, proposed, -level)
    surrogate_gain = ((before - after) * (before + after)).sum() / 2
    accept = jnp.log1p(-to_accept) < _log_correction(gain, surrogate_gain, problem.warming)

    full = others.count + block.peak >= others.capacity
    info = _reversible_jump.Info(info.proposed, accept * info.accepted, full.astype(int))
    return Curve(
        features=_selection.join(choose(accept, new, old), others),
        intercept=jnp.where(accept & tile.whole, level, curve.intercept),
        residuals=when(accept, partial(_rows.copy, tile, proposed, -level), curve.residuals),
        scratch=proposed,
        info=jax.tree.map(jnp.add, curve.info, info),
    )


def _log_correction(gain: Array, surrogate_gain: Array, warming: Bool[Array, ""]) -> Array:
    """The log acceptance ratio of a tile's moves, from their gains in log-likelihood.

    Far from the posterior, gains are so large that the surrogate's error alone would refuse them.
    So while the likelihood cools, whose draws are never kept, a true gain counts twice.
    """
    return gain - surrogate_gain + jnp.where(warming, jnp.maximum(gain, 0), 0)
