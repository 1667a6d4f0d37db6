"""The wide strategy as users meet it: its answers, its diagnostics, and when it is chosen."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import workloads as w
from helpers import as_on_a_gpu, first_chunks, watching

import jaxbayes as jb
from jaxbayes.models.curves._noise import Whitener
from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
X, Y = w.step_series(50, 0)
wide = partial(jb.fit_curve, strategy="wide")


@pytest.fixture(scope="module")
def fit():
    return wide(X, Y)


def test_it_finds_what_the_deep_sampler_finds(fit):
    tables = fit.diagnostics(), jb.fit_curve(X, Y, strategy="deep").diagnostics()
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in tables))
    assert (np.abs(tables[0]["mean"] - tables[1]["mean"]) < 4 * error).all()
    assert fit.converged
    assert fit.jumps()["location"].tolist() == [pytest.approx(19.5, abs=0.5)]
    assert fit.to_arviz().posterior["sigma"].shape == (4, 500)
    assert "4 x 8 chains" in str(fit.summary())


def test_a_saved_fit_keeps_its_nested_diagnostics(fit, tmp_path):
    fit.save(tmp_path / "fit")
    assert jb.load(tmp_path / "fit").summary() == fit.summary()


def test_float32_bears_a_signal_a_thousand_times_the_noise():
    noise = np.random.default_rng(0).normal(0, 0.003, 50)
    fit = wide(X, 3.0 * (X >= 20) + 2 * np.exp(-(((X - 35) / 5) ** 2) / 2) + noise, thin=2)
    means = fit.diagnostics()["mean"]
    assert means["sigma"] == pytest.approx(noise.std(), rel=0.15)
    assert means["n_features"] < 4


def test_more_draws_extend_a_checkpoint_and_keep_the_first(tmp_path):
    short, long = (wide(X, Y, **w.SHORT | {"draws": n}, checkpoint=tmp_path) for n in (50, 67))
    sigmas = [each.to_arviz().posterior["sigma"].to_numpy() for each in (short, long)]
    assert sigmas[1].shape == (3, 67)
    assert len(np.unique(sigmas[1])) == 3 * 67
    assert np.isin(*sigmas).all()


def chosen(fit):
    chunk = first_chunks(fit)[0]
    wide = chunk.sampler.name == "curve/wide"
    return len(chunk.state.parameters.sigma) if wide else "deep"


@pytest.mark.quick
def test_auto_is_wide_on_a_gpu_for_short_series_and_narrower_for_many():
    many = np.random.default_rng(0).normal(size=(30, 50))
    assert chosen(partial(jb.fit_curve, X, Y)) == "deep"
    with as_on_a_gpu():
        assert chosen(partial(jb.fit_curve, X, Y)) == 50
        assert chosen(partial(jb.fit_curve, X, Y, draws=9)) == 2
        assert chosen(partial(jb.fit_curves, X, many)) == 8
        assert chosen(partial(jb.fit_curve, X, Y, strategy="deep")) == "deep"
        assert chosen(partial(jb.fit_curve, X, Y, temperatures=(1, 2))) == "deep"
        assert chosen(partial(jb.fit_curve, *w.step_series(600, 0))) == "deep"


@pytest.mark.quick
def test_a_deep_checkpoint_stays_deep_on_a_gpu(tmp_path):
    saved = Path(__file__).parents[1] / "saved/checkpoints-2/curve"
    with as_on_a_gpu(), watching() as started:
        found = w.curve(checkpoint=shutil.copytree(saved, tmp_path / "old"))
    assert not started
    np.testing.assert_allclose(found, np.load(saved / "expected.npy"), rtol=1e-4, atol=1e-5)


@pytest.mark.quick
def test_strategies_that_cannot_be_used_are_refused():
    with pytest.raises(jb.InputError, match="strategy must be one of 'auto', 'deep', 'wide'"):
        jb.fit_curve(X, Y, strategy="fast")
    with pytest.raises(jb.InputError, match="Parallel tempering needs strategy='deep'"):
        wide(X, Y, temperatures=(1, 2))


@pytest.mark.quick
def test_whitening_the_other_side_gives_the_same_products():
    diagonal, below, one, other = np.random.default_rng(0).normal(size=(4, 6))
    matrix, whiten = np.diag(diagonal) - np.diag(below[1:], -1), Whitener(diagonal, below)
    assert whiten.transposed(one) @ other == pytest.approx(one @ matrix @ other, rel=1e-5)


def short_chains(seed, memory=0.0, drift=0.0):
    """4 x 50 chains of 10 draws, too slow to agree. `memory` is what they keep of their starts."""
    rng = np.random.default_rng(seed)
    draws = 0.7**0.5 * rng.normal(size=(4, 50, 1)) + 0.3**0.5 * rng.normal(size=(4, 50, 10))
    starts = np.array([-1.5, -0.5, 0.5, 1.5])[:, None, None]
    return draws + memory * starts + drift * np.linspace(1, -1, 10)


@pytest.mark.quick
@pytest.mark.parametrize(("fault", "rate"), [({}, 0), ({"memory": 0.35}, 1), ({"drift": 0.6}, 1)])
def test_nested_r_hat_passes_short_chains_only_if_they_have_forgotten_their_starts(fault, rate):
    tables = [
        convergence_table({"a": short_chains(seed, **fault).reshape(4, -1)}, 50)
        for seed in range(40)
    ]
    warned = [convergence_warning(table, 50) is not None for table in tables]
    assert np.mean(warned) == pytest.approx(rate, abs=0.15)
    if not fault:
        assert np.mean([table["ess"] for table in tables]) == pytest.approx(200 / 0.73, rel=0.05)
        assert convergence_warning(convergence_table({"a": short_chains(0).reshape(200, -1)}))
