"""The tiled sampler leaves the right distribution alone: prior recovery and Geweke's joint test."""

from dataclasses import dataclass
from enum import IntEnum
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curve_prior import KERNELS, LIMIT, Experiment, departures_from_prior
from helpers import run_chains, switchable_faults, z_score
from scipy import stats

from jaxbayes.models.curves._data import Scaling, device_data, read_series
from jaxbayes.models.curves._model import feature_sum
from jaxbayes.models.curves._prior import ScalePrior, make_prior
from jaxbayes.models.curves.rjmcmc import _window
from jaxbayes.models.curves.tiled import _narrow, _proposals, _sampler, _selection, _tile
from jaxbayes.models.curves.tiled._mesh import make_mesh
from jaxbayes.runtime._jobs import Chains

# Uneven, with ties, and short of its padding. Tiles of 12 cells have foci of 8.
X = np.sort(np.append(np.linspace(0, 1, 50) ** 1.5, [0.3] * 5))
SCALES = 0.8 + 0.4 * np.sin(np.arange(len(X)))
CELLS, CAPACITY = 12, 96
# Priors of J. The second has windows on part of x, and the third on part of a focus.
FEW, MANY, CROWDED = (6.0, 1.2), (50.0, 2.0), (80.0, 2.0)
# Rows in a cell of the mesh, of which only the first lets one tile hold it all.
COARSE, MEDIUM, FINE = 5.0, 4.0, 2.0


class Fault(IntEnum):
    NONE = 0
    SURROGATE_AS_EXACT = 1
    COUNT_RATIO_OFF_BY_ONE = 2
    WINDOW_IGNORED = 3
    NARROW_BIRTH_AT_BEST_FIT = 4
    KERNELS_AS_EQUALLY_LIKELY = 5


WRONG_FORMULAS = {
    Fault.SURROGATE_AS_EXACT: (_sampler, "_log_correction", lambda *_: 0.0),
    Fault.COUNT_RATIO_OFF_BY_ONE: (
        _selection,
        "log_poisson_ratio",
        lambda rate, j: jnp.log(rate / jnp.maximum(j, 1)),
    ),
    Fault.WINDOW_IGNORED: (_window, "_draws_between", lambda numbers, start, stop: 1 + 0 * start),
    Fault.NARROW_BIRTH_AT_BEST_FIT: (
        _narrow,
        "_log_bayes_factor",
        lambda pull, variance, _: variance * pull**2 / 2,
    ),
    Fault.KERNELS_AS_EQUALLY_LIKELY: (
        _proposals,
        "pick_kernels",
        lambda uniforms, chances: (uniforms * len(chances)).astype(int),
    ),
}


@dataclass(frozen=True)
class Resimulating(_sampler.TiledSampler):
    """Draws new data before each sweep, so that the prior is the stationary distribution."""

    def step(self, experiment, key, state):
        (problem, fault), (data_key, key) = experiment, jax.random.split(key)
        parameters, data = state.chain.parameters, problem.data
        z = jax.random.normal(data_key, (4, len(X)))
        unit = z[0] / jnp.sqrt(jnp.mean(z[1:] ** 2, 0)) if self.noise == "student" else z[0]
        noise = jnp.pad(parameters.sigma * SCALES * unit, (0, len(data.x) - len(X)))
        curve = parameters.intercept + feature_sum(self.kernels, parameters.features, data.x)
        problem = problem._replace(data=data._replace(y=curve + noise))
        state = state._replace(chain=state.chain._replace(residuals=noise))
        with (
            switchable_faults(fault, WRONG_FORMULAS),
            # So that on this short series, too, some tiles stop short of its ends, and some
            # features are wide.
            mock.patch.multiple(_tile, LEAST_MARGIN_ROWS=0, LEAST_MARGIN_FOCI=0.5, WIDE_CELLS=0.7),
            mock.patch.object(_proposals, "MOVES_PER_TILE", 25),
        ):
            return super().step(problem, key, state)

    def observe(self, experiment, state):
        parameters, residuals, _ = state.chain
        return parameters, (residuals[: len(X)] / (parameters.sigma * SCALES)) ** 2


def departures(power, count, cell_rows, fault=Fault.NONE, noise="gaussian", cauchy=False):
    y = np.sin(9 * X)
    prior = make_prior("default", X, y, "gaussian", known_noise=False)._replace(
        rate_shape=count[0], rate_rate=count[1], sigma=ScalePrior(4.0, 4.0, 1.0, True)
    )
    if cauchy:
        # Data drawn from a coefficient let it move by about the noise at each step. So its scale
        # must be far below the noise's, or it would not cross the Cauchy's tails in this many.
        prior = prior._replace(coefficient_sd=ScalePrior(2.0, 0.0032, 0.04, True))
    data = device_data(read_series(X, y, SCALES), Scaling(0, 1, 0, 1))
    mesh = make_mesh(np.full(len(X), cell_rows), len(data.x))
    assert (mesh.size <= CELLS) == (cell_rows == COARSE)
    problem = _sampler.Problem(data, prior, np.array([power]), 0, mesh, tiles=2)
    sampler, experiment = (
        Resimulating(KERNELS, noise, cauchy, CELLS),
        Experiment(problem, fault.value),
    )
    chains = Chains([sampler.init(problem, CAPACITY)] * 4, seed=0)
    chains = run_chains(sampler, experiment, chains, draws=100, thin=8, keep=False).chains
    # Most faults have to show in a fifth of the draws, so a full run has power to spare.
    draws = 4000 if fault in {Fault.NONE, Fault.WINDOW_IGNORED} else 800
    drawn, squares = run_chains(sampler, experiment, chains, draws=draws, thin=8).draws
    found = departures_from_prior(drawn, sampler, problem, "default")
    # Jointly with the data, too, the draws are from the prior. So their residuals are noise.
    median = stats.f.median(1, 3) if noise == "student" else stats.chi2.median(1)
    if power and not abs(z := z_score((squares < median).mean(-1), 0.5)) < LIMIT:
        found["residuals"] = z
    return found


@pytest.mark.parametrize(("count", "cell_rows"), [(FEW, FINE), (MANY, COARSE)])
def test_with_the_likelihood_off_the_prior_comes_back(count, cell_rows):
    assert departures(0.0, count, cell_rows) == {}


@pytest.mark.parametrize(("count", "cell_rows"), [(FEW, FINE), (FEW, COARSE), (CROWDED, MEDIUM)])
def test_geweke(count, cell_rows):
    assert departures(1.0, count, cell_rows) == {}


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "cauchy"), [("student", False), ("gaussian", True)])
@pytest.mark.parametrize("cell_rows", [COARSE, FINE])
def test_geweke_with_heavy_tails(noise, cauchy, cell_rows):
    assert departures(1.0, FEW, cell_rows, noise=noise, cauchy=cauchy) == {}


@pytest.mark.parametrize(
    ("fault", "power", "count"),
    [
        (Fault.SURROGATE_AS_EXACT, 1.0, FEW),
        (Fault.COUNT_RATIO_OFF_BY_ONE, 0.0, FEW),
        (Fault.COUNT_RATIO_OFF_BY_ONE, 1.0, FEW),
        (Fault.WINDOW_IGNORED, 0.0, MANY),
        (Fault.NARROW_BIRTH_AT_BEST_FIT, 1.0, FEW),
        (Fault.KERNELS_AS_EQUALLY_LIKELY, 0.0, FEW),
    ],
)
def test_a_wrong_weight_loses_the_prior(fault, power, count):
    assert departures(power, count, COARSE, fault)
