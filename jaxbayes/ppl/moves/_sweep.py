"""One pass over all of a model's latent sites, and the tuning that it learns from many."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbayes.ppl.moves import _births, _hmc
from jaxbayes.ppl.moves._jumps import jump
from jaxbayes.ppl.moves._nuts import Metric, Transition, nuts
from jaxbayes.ppl.moves._walk import WalkStatistics, walk
from jaxbayes.ppl.target._density import Proposals, Target
from jaxbayes.ppl.target._layout import Group, Position

_LEAST_JUMPS = 16
# HMC steps this short, beside those of the random walk, are not worth their gradients.
_LEAST_LOG_HMC_SCALE = -2.5


class BlockTuning(NamedTuple):
    """HMC's steps are the block's shortest random-walk steps, times exp(`log_hmc_scale`)."""

    log_sizes: Float[Array, "coordinates slots"]
    log_hmc_scale: Float[Array, ""]
    memory: _births.Memory


class Tuning(NamedTuple):
    """Each block's tuning, and the step sizes of the other sites that walk.

    The `metric` is that of the continuous outer sites, whether they walk or move by NUTS.
    """

    blocks: dict[str, BlockTuning]
    log_sizes: Float[Array, "coordinates 1"]
    metric: Metric


class BlockStatistics(NamedTuple):
    """`dropped` is a feature that died, if one `died`."""

    walk_statistics: WalkStatistics
    hmc_acceptance: Float[Array, ""]
    dropped: Float[Array, " coordinates"]
    died: Bool[Array, ""]


class AdaptationStatistics(NamedTuple):
    """What one sweep saw, from which `adapt` improves its `Tuning`."""

    blocks: dict[str, BlockStatistics]
    walk_statistics: WalkStatistics
    transition: Transition


class Sweep:
    """With a `depth`, NUTS moves the continuous sites outside the blocks. With none they walk."""

    def __init__(self, target: Target, depth: int, birth: Proposals) -> None:
        self.target, self._depth, self._birth = target, depth, birth
        self.continuous = target.outer.only(lambda site: not site.discrete)
        self.uses_nuts = depth > 0 and bool(self.continuous.sites)
        self._walking = target.outer.only(lambda site: site.discrete or not self.uses_nuts)

    def __call__(
        self,
        tuning: Tuning,
        key: Array,
        position: Position,
        power: Array,
        tuned: ArrayLike = False,
        metric_at: Callable[[Position], Metric] | None = None,
    ) -> tuple[Position, AdaptationStatistics]:
        """Idle slots and leaves are left stale, for `Target.complete`.

        Args:
            metric_at: NUTS's metric in place of the tuning's. It may read only discrete sites.
        """
        target = self.target
        *block_keys, walk_key, nuts_key = jax.random.split(key, len(target.blocks) + 2)
        blocks, transition = {}, Transition(jnp.ones(()), jnp.array(False))
        for block_key, (name, block) in zip(block_keys, target.blocks.items(), strict=True):
            position, blocks[name] = self._move_block(
                block, tuning.blocks[name], block_key, position, power, tuned
            )
        root = tuning.metric.root if tuning.metric.root.ndim == 2 and not self.uses_nuts else None
        position, walk_statistics = walk(
            target, self._walking, tuning.log_sizes, walk_key, position, power, root
        )
        if self.uses_nuts:
            metric = metric_at(position) if metric_at else tuning.metric
            position, transition = nuts(
                target, self.continuous, self._depth, metric, nuts_key, position, power
            )
        return position, AdaptationStatistics(blocks, walk_statistics, transition)

    def first_tuning(self, positions: Position) -> Tuning:
        """From the spread of at least `MEMORY` positions."""

        def log_sizes(group: Group) -> Array:
            gaps = jnp.diff(jax.vmap(group.pack)(positions), axis=0)
            spread = jnp.nan_to_num(jnp.abs(gaps), posinf=1).mean(0)
            return jnp.log(jnp.where(group.discrete[:, None], 2 * spread + 1, spread / 2 + 1e-6))

        def of_block(block: Group) -> BlockTuning:
            examples = jax.vmap(block.pack)(positions)[: _births.MEMORY, :, 0].T
            return BlockTuning(
                log_sizes(block), jnp.array(-1.0, float), _births.memory_of(examples)
            )

        metric = Metric(jnp.array(0.5, float), jnp.ones(len(self.continuous.discrete)))
        blocks = {name: of_block(block) for name, block in self.target.blocks.items()}
        return Tuning(blocks, log_sizes(self._walking), metric)

    def _move_block(
        self,
        block: Group,
        tuning: BlockTuning,
        key: Array,
        position: Position,
        power: Array,
        tuned: ArrayLike,
    ) -> tuple[Position, BlockStatistics]:
        birth_key, jump_key, walk_key, hmc_key = jax.random.split(key, 4)
        target, acceptance = self.target, jnp.zeros(())
        position, logs = _births.propose_births(
            target, block, self._birth, tuning.memory, birth_key, position
        )
        moves = max(2 * block.capacity, _LEAST_JUMPS)
        position, slot = jump(target, block, moves, jump_key, position, logs, power)
        dropped = block.pack(position)[:, slot]
        position, walk_statistics = walk(target, block, tuning.log_sizes, walk_key, position, power)
        if target.differentiable and not block.discrete.all():
            sizes = jnp.exp(tuning.log_sizes.min(1, keepdims=True) + tuning.log_hmc_scale)
            length = jnp.where(
                tuned & (tuning.log_hmc_scale < _LEAST_LOG_HMC_SCALE), 0, _hmc.LEAPFROGS
            )
            position, acceptance = _hmc.block_hmc(
                target, block, sizes, length, hmc_key, position, power
            )
        return position, BlockStatistics(walk_statistics, acceptance, dropped, slot >= 0)


def adapt(tuning: Tuning, statistics: AdaptationStatistics, rate: ArrayLike) -> Tuning:
    """From many sweeps' statistics, along a leading axis. The metric is left to the caller."""

    def resized(log_sizes: Array, walk_statistics: WalkStatistics) -> Array:
        return log_sizes + rate * walk_statistics.excess.sum(0) / jnp.maximum(
            walk_statistics.tries.sum(0), 1
        )

    def of_block(old: BlockTuning, seen: BlockStatistics) -> BlockTuning:
        log_hmc_scale = (
            old.log_hmc_scale + rate * (seen.hmc_acceptance.mean() - _hmc.ACCEPTANCE) / 2
        )
        newest = jnp.argsort(jnp.pad(~seen.died, (0, _births.MEMORY)))[: _births.MEMORY]
        memory = _births.memory_of(jnp.hstack([seen.dropped.T, old.memory.examples])[:, newest])
        return BlockTuning(
            resized(old.log_sizes, seen.walk_statistics), jnp.clip(log_hmc_scale, -6, 1), memory
        )

    blocks = {name: of_block(old, statistics.blocks[name]) for name, old in tuning.blocks.items()}
    return Tuning(blocks, resized(tuning.log_sizes, statistics.walk_statistics), tuning.metric)
