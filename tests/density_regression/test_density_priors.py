"""The options that set the experts' priors."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from benchmarks.problems.conditionals import three_experts
from scipy import stats

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.models.density_regression.variational._factors import Factors
from jaxbayes.models.density_regression.variational._refine import _scaled_up
from jaxbayes.models.density_regression.variational._search import Candidate

NUMBERS = {"noise_scale": 0.4, "noise_shape": 3.0, "slope_scale": 5.0, "gate_scale": 6.0}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    x, y, _ = three_experts(np.random.default_rng(0), 300)
    return x[:, 0], y


@pytest.fixture(scope="module")
def fit(data):
    return jb.fit_density_regression(*data, **NUMBERS)


def test_one_expert_has_the_conjugate_evidence_of_the_documented_prior():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 50, 30)
    y = 700 + 2 * x + rng.normal(0, 20, 30)
    found = jb.fit_density_regression(x, y, max_experts=1, **NUMBERS | {"slope_scale": 0.7})
    z, guess = (x - x.mean()) / x.std(), 0.4 * y.std()
    scale = guess**2 * (np.eye(30) + 0.4**-2 + 0.7**2 * np.outer(z, z))
    evidence = stats.multivariate_t(np.full(30, y.mean()), scale, df=6).logpdf(y)
    assert found.summary()["run"]["elbo"] == pytest.approx(evidence, abs=0.002)


def test_a_tight_gate_is_flat(data, fit):
    with pytest.warns(jb.FitWarning):
        flat = jb.fit_density_regression(*data, gate_scale=0.001, max_experts=4)
    assert np.ptp(flat.gate_probabilities([-2, 2]), axis=0).max() < 0.01
    assert np.ptp(fit.gate_probabilities([-2, 2]), axis=0).max() > 0.9


@pytest.mark.quick
def test_the_rows_of_the_prior_are_not_counted_as_an_experts_own():
    """Under a prior's shape of 3, one expert has 100 rows and the other has none."""
    shape, normals = np.array([53.0, 3]), np.ones((2, 2, 1))
    matrices = normals[..., None]
    factors = Factors(
        shape > 0, normals, matrices, matrices, normals[..., 0], shape, shape, normals[0]
    )
    candidate = Candidate(factors, 0.0, True, prior_shape=3)
    assert candidate.occupied.tolist() == [True, False]
    assert _scaled_up(candidate, 10, 2).shape.tolist() == [503, 3]


@pytest.mark.slow
def test_experts_that_have_no_rows_are_told_from_the_priors_rows(data):
    x = data[0]
    y = x + np.random.default_rng(0).normal(0, 0.5, len(x))
    with pytest.warns(jb.FitWarning, match="Only [123] of the experts have any rows"):
        jb.fit_density_regression(x, y, 4, **NUMBERS)


@pytest.mark.parametrize("noise_scale", [0.02, 3])
def test_a_prior_that_overrules_the_residuals_warns(data, noise_scale):
    with pytest.warns(jb.FitWarning) as caught:
        found = jb.fit_density_regression(
            *data, noise_scale=noise_scale, noise_shape=1000, max_experts=4
        )
    assert "Change `noise_scale`" in str(caught[0].message)
    assert not found.converged


def test_the_numbers_are_saved_and_only_if_they_were_set(data, fit, tmp_path):
    fit.save(tmp_path / "set")
    assert NUMBERS.items() <= jb.load(tmp_path / "set").summary()["settings"].items()
    jb.fit_density_regression(*data).save(tmp_path / "unset")
    header = json.loads(zipfile.ZipFile(tmp_path / "unset").read("header.json"))
    assert not NUMBERS.keys() & header["settings"].keys()


def test_a_checkpoint_refuses_other_numbers(data, tmp_path):
    jb.fit_density_regression(*data, **NUMBERS, checkpoint=tmp_path)
    with pytest.raises(jb.InputError, match=r"`gate_scale` = 6\.0, and this run has None"):
        jb.fit_density_regression(*data, **NUMBERS | {"gate_scale": None}, checkpoint=tmp_path)


def test_flags_and_configs_give_the_same_fit(data, fit, tmp_path, capsys):
    pd.DataFrame({"y": data[1], "x": data[0]}).to_csv(tmp_path / "a.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in NUMBERS.items()]
    lines = [f"{name} = {value:g}" for name, value in NUMBERS.items()]
    (tmp_path / "a.toml").write_text("\n".join(['command = "density"', 'file = "a.csv"', *lines]))
    for words in ["density", str(tmp_path / "a.csv"), *flags], ["run", str(tmp_path / "a.toml")]:
        assert main([*words, "--json"]) == 0
        summary = json.loads(capsys.readouterr().out)
        assert summary["settings"] == fit.summary()["settings"]
        assert summary["run"] == pytest.approx(fit.summary()["run"], rel=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, True, "1", [1]])
@pytest.mark.parametrize("name", NUMBERS)
def test_a_bad_number_is_named(name, value):
    with pytest.raises(jb.InputError, match=f"^{name} must be a number from"):
        jb.fit_density_regression([1], [1], **{name: value})
