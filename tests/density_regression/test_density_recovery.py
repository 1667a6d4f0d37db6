"""Accuracy on simulated and real data."""

from functools import partial

import numpy as np
import pytest
from benchmarks.density_regression.accuracy import TABLES, folds, held_out, linear_gaussian
from benchmarks.problems.conditionals import GATES, LINES, SDS, crossing, three_experts

import jaxbayes as jb


def shortfall(fit, simulate, **options):
    """The divergence from the truth, in nats for each row."""
    x, y, truth = simulate(np.random.default_rng(99), 5000, **options)
    return np.mean(truth - fit.log_prob(x, y))


def test_three_experts_are_recovered_and_their_intervals_cover():
    covered = []
    for seed in range(30):
        fit = jb.fit_density_regression(*three_experts(np.random.default_rng(seed), 1500)[:2])
        assert fit.n_experts == 3
        assert shortfall(fit, three_experts) < 0.02
        order = fit.gate_probabilities([-2, 0, 2]).argmax(1).argsort()
        sds = [expert["sd"] for expert in fit.summary()["experts"]]
        np.testing.assert_allclose(sds, SDS[order], 0.15)
        experts = fit.expert_coefficients().assign(truth=LINES[order].ravel())
        gates = fit.gate_coefficients().assign(truth=(GATES[order] - GATES[order[0]]).ravel())[2:]
        covered.append([each.eval("lower < truth < upper").mean() for each in (experts, gates)])
    np.testing.assert_allclose(np.mean(covered, 0), 0.9, atol=0.08)


def test_bouchards_bound_is_the_looser_but_fits_experts_that_do_not_overlap():
    rng = np.random.default_rng(0)
    x, at = rng.uniform(-1, 1, 600), np.array([-0.7, -0.2, 0.2, 0.7])
    y = rng.normal(np.where(x < 0, x, 2 - x), 0.2)
    fits = [jb.fit_density_regression(x, y, 2, bound) for bound in ("logsumexp", "bouchard")]
    truth = np.where(at < 0, at, 2 - at) + 1.645 * np.c_[[-0.2, 0.2]]
    np.testing.assert_allclose([fit.interval(at) for fit in fits], [truth, truth], atol=0.06)
    assert fits[0].summary()["run"]["elbo"] > fits[1].summary()["run"]["elbo"]


def test_lines_that_cross_are_told_apart():
    fit = jb.fit_density_regression(*crossing(np.random.default_rng(0), 600)[:2])
    assert fit.n_experts == 2
    assert shortfall(fit, crossing) < 0.03


def test_the_search_widens_while_the_largest_is_the_best():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 1500)
    fit = jb.fit_density_regression(x, rng.normal(np.floor(x) % 2 * np.floor(x), 0.1))
    assert (fit.n_experts, fit.summary()["run"]["most_tried"]) == (6, 8)
    np.testing.assert_allclose(fit.predict(np.arange(6) + 0.5), [0, 1, 0, 3, 0, 5], atol=0.05)


def test_minibatches_reach_what_full_passes_reach():
    x, y, _ = three_experts(np.random.default_rng(0), 16_000)
    whole, batched = (jb.fit_density_regression(x, y, batch_size=size) for size in (16_000, 500))
    assert batched.converged
    assert batched.summary()["run"]["elbo"] == pytest.approx(whole.summary()["run"]["elbo"], abs=8)
    assert shortfall(batched, three_experts) < 0.003


def test_one_column_in_a_hundred_is_found():
    fit = jb.fit_density_regression(*three_experts(np.random.default_rng(0), 1500, 100)[:2])
    assert fit.n_experts == 3
    assert shortfall(fit, three_experts, columns=100) < 0.1


@pytest.mark.parametrize("name", TABLES)
def test_real_tables_held_out(name, real_data):
    splits = folds(real_data, name)
    # The seed moves a small table's coverage by a point, so those are averaged over several.
    seeds = range(5 if len(splits[0][1]) < 500 else 1)
    methods = [partial(jb.fit_density_regression, seed=seed) for seed in seeds]
    score, coverage, _ = np.mean([held_out(method, splits) for method in methods], 0)
    floors = {"faithful": -3.22, "mcycle": -4.42}
    assert score >= floors.get(name, held_out(linear_gaussian, splits)[0])
    assert 0.85 <= coverage <= 0.95
