"""Posterior draws on the host, and the curves that they describe."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbayes.infer import Padded
from jaxbayes.infer._precision import in_full_precision
from jaxbayes.io._periods import waves
from jaxbayes.io._threads import in_threads
from jaxbayes.models.curves._model import Feature, basis, feature_sum
from jaxbayes.models.curves._precision import arithmetic
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.dictionary._resolve import is_built_in
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime.placement._devices import on_the_host

# Work goes to the device in blocks of one shape, so no fit or query needs a new compilation.
_BLOCK_DRAWS, _BLOCK_SLOTS, _BLOCK_POINTS = 250, 32, 256
_BLOCK_PAIRS = 16384
_POINTS_FOR_THREADS = 10_000
_ROUGH_DRAWS = 100


@dataclass(frozen=True)
class Posterior:
    """Draws in standardised units.

    Attributes:
        traces: Arrays with leading axes (chain, draw), among them `n_features` and `intercept`.
        features: Those of all draws end to end, chain by chain.
        subchains: Above 1, a chain is a superchain, and has the draws of its subchains in turn.
        frequencies: Those of a season, whose waves have the coefficients `traces["season"]`.
        noise_knots, noise_periods: Varying noise has `traces["log_noise_scales"]`, whose last
            axes are (walk, knot). The first walk's knots are at these x, and each other's go
            evenly round a period from x = 0.
    """

    kernels: Kernels
    traces: dict[str, np.ndarray]
    features: Feature
    subchains: int = 1
    frequencies: np.ndarray | None = None
    noise_knots: np.ndarray | None = None
    noise_periods: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.traces["n_features"].size

    def owners(self) -> np.ndarray:
        """For each feature, the index of its draw among all chains' draws."""
        return np.repeat(np.arange(self.size), self.traces["n_features"].ravel())

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """x as the fit saw it, so that an edge that sits on a row keeps to its side of the row."""
        return x.astype(self.features.centre.dtype).astype(np.float64)

    def curves(self, x: np.ndarray, every: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Stretches of x with the trends on them, as (draw, point), so memory stays bounded."""
        check_not_forked()
        counts = self.traces["n_features"].ravel()
        starts, counts = (np.cumsum(counts) - counts)[::every], counts[::every]
        blocks = [
            (rows, self._block(starts[rows], counts[rows], first_slot))
            for rows in (slice(i, i + _BLOCK_DRAWS) for i in range(0, len(counts), _BLOCK_DRAWS))
            for first_slot in range(0, counts[rows].max(), _BLOCK_SLOTS)
        ]
        intercepts = self.traces["intercept"].ravel()[None, ::every].astype(np.float64)

        def stretch(first: int) -> tuple[np.ndarray, np.ndarray]:
            points = x[first : first + _BLOCK_POINTS]
            # A point's draws lie together in memory, since quantiles sort them.
            values = np.repeat(intercepts, len(points), axis=0)
            with self._arithmetic():
                padded = jax.device_put(self.rounded(np.resize(points, _BLOCK_POINTS)))
                for rows, block in blocks:
                    sums = np.asarray(_feature_sums(self.kernels, block, padded))
                    values[:, rows] += sums[: len(points), : len(counts[rows])]
            return points, values.T

        # A user's kernel may call batched LAPACK, which several threads must not run at once.
        is_safe = all(map(is_built_in, self.kernels))
        each = in_threads if is_safe and len(x) > _POINTS_FOR_THREADS else map
        yield from each(stretch, range(0, len(x), _BLOCK_POINTS))

    def seasons(self, x: np.ndarray, every: int = 1) -> np.ndarray:
        """What the season adds to each curve, as (draw, point)."""
        if self.frequencies is None:
            return np.zeros((self.size, 1))[::every]
        return (waves(x, self.frequencies) @ self._by_draw("season")[::every].T).T

    def effects(self, centred: np.ndarray, every: int = 1) -> np.ndarray:
        """What rows of covariates, less their means, add to each curve, as (draw, point)."""
        if "covariates" not in self.traces:
            return np.zeros((self.size, 1))[::every]
        return (centred @ self._by_draw("covariates")[::every].T).T

    def mean_terms(self) -> "Posterior":
        """One draw, with the mean of each trace. Its `seasons` and `effects` are the mean ones."""
        means = {name: t.mean((0, 1), float, keepdims=True) for name, t in self.traces.items()}
        return replace(self, traces=means)

    def noise_scales(self, x: np.ndarray, every: int = 1) -> np.ndarray:
        """The factor on each draw's sigma, as (draw, point)."""
        if self.noise_knots is None or self.noise_periods is None:
            return np.ones((self.size, 1))[::every]
        units = np.eye(len(self.noise_knots))
        phases = np.arange(len(units)) / len(units)
        hats = [np.interp(x, self.noise_knots, unit) for unit in units]
        hats += [np.interp(x / p, phases, u, period=1) for p in self.noise_periods for u in units]
        return np.exp(np.array(hats).T @ self._by_draw("log_noise_scales")[::every].T).T

    def rough_mean(self, x: np.ndarray) -> np.ndarray:
        """The mean trend of about a hundred of the draws."""
        every = max(self.size // _ROUGH_DRAWS, 1)
        return np.concatenate([curves.mean(0) for _, curves in self.curves(x, every)])

    def feature_values(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What feature `rows[i]` adds to its curve at `x[i]`."""
        check_not_forked()
        values = [np.zeros(0)]
        for first in range(0, len(rows), _BLOCK_PAIRS):
            part = slice(first, first + _BLOCK_PAIRS)
            chosen = self._take(np.resize(rows[part], _BLOCK_PAIRS))
            with self._arithmetic():
                padded = _pair_values(self.kernels, chosen, np.resize(x[part], (_BLOCK_PAIRS, 1)))
            values.append(np.asarray(padded)[: len(rows[part]), 0])
        return np.concatenate(values)

    def _by_draw(self, name: str) -> np.ndarray:
        return self.traces[name].reshape(self.size, -1)

    @contextmanager
    def _arithmetic(self) -> Iterator[None]:
        """A fit that was made in float64 is read in float64, whatever the mode is now."""
        with arithmetic(self.features.centre.dtype == np.float64), on_the_host():
            yield

    def _block(self, starts: np.ndarray, counts: np.ndarray, first_slot: int) -> Padded:
        counts = np.pad(np.clip(counts - first_slot, 0, _BLOCK_SLOTS), (0, _BLOCK_DRAWS))
        rows = np.resize(starts, (_BLOCK_DRAWS,))[:, None] + first_slot + np.arange(_BLOCK_SLOTS)
        with self._arithmetic():
            return jax.device_put(Padded(self._take(rows), counts[:_BLOCK_DRAWS]))  # type: ignore[arg-type]

    def _take(self, rows: np.ndarray) -> Feature:
        return jax.tree.map(lambda column: column.take(rows, mode="clip"), self.features)


@partial(jax.jit, static_argnums=0)
@in_full_precision
def _feature_sums(kernels: Kernels, draws: Padded, x: Float[Array, " n"]) -> Array:
    """Each draw's curve at x, without its intercept, as (point, draw)."""
    return jax.lax.map(lambda features: feature_sum(kernels, features, x), draws).T


@partial(jax.jit, static_argnums=0)
@in_full_precision
def _pair_values(kernels: Kernels, features: Feature, x: Float[Array, "pairs 1"]) -> Array:
    """Each feature's value at its own x."""
    return features.coefficient[:, None] * jax.vmap(partial(basis, kernels))(features, x)
