"""The public surface, the effects of importing, and what answers without JAX."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbayes as jb
from jaxbayes import estimators, infer
from jaxbayes.cli._main import COMMANDS

ROOT = Path(__file__).parents[1]


def output_of(program):
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_released_names_are_still_there():
    released = {
        jb: "ChangesFit CurveFit DeconvolutionFit DensityRegressionFit FitWarning InputError "
        "Kernel ModelFit "
        "RJMCMC SelectionFit Wavelet anneal as_model check_move compare deconvolve "
        "deconvolve_many features find_changes find_changes_many "
        "fit_curve fit_curves fit_density_regression fit_density_regressions "
        "join_cluster levy_curve load mixture_of_experts nearest normal_mixture prior_factor "
        "sample select_from_summaries select_variables select_variables_many smc "
        "spike_and_slab structured_vi summarise_features svi to_arviz total",
        infer: "Engine Move Padded Proposal batched_restarts parallel_tempering recycled_weights "
        "reversible_jump segmentation simulated_annealing tempered_smc",
        estimators: "CurveRegressor DensityRegressor SelectionClassifier SelectionRegressor",
    }
    for module, names in released.items():
        assert sorted(module.__all__) == names.split()
        assert all(callable(getattr(module, name)) for name in module.__all__)
    assert jb.families.__all__ == ["curve", "deconvolution", "density_regression", "selection"]


@pytest.mark.quick
def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import os, jax
from jax._src import xla_bridge
settings, environment = dict(jax.config.values), dict(os.environ)
from jaxbayes import *
from jaxbayes.families import *
from jaxbayes.infer import *
print(settings.items() <= jax.config.values.items(), environment == dict(os.environ))
print(xla_bridge.backends_are_initialized())
"""
    assert output_of(program).split() == ["True", "True", "False"]


def test_help_does_not_import_jax():
    program = """
import atexit, sys
atexit.register(lambda: print("jax" in sys.modules))
from jaxbayes.cli._main import main
main(["curve", "--help"])
"""
    out = output_of(program)
    assert "--noise" in out
    assert out.endswith("False\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("curve a.csv --sed 1", "unrecognized arguments: --sed"),
        ("curve a.csv --chains many", "invalid int value"),
        ("curve a.csv --chains 0", "--chains must be at least 1"),
        ("deconvolve a.csv --restarts 1000000", "--restarts must be a whole number from 1 to"),
        ("curve a.csv --by sight", "Try 'site'"),
        ("changes a.csv --y y,sight", "Try 'site'"),
        ("select a.csv --method lasso", "--method must be one of"),
        ("select a.csv --y y --out .", "--overwrite"),
        ("deconvolve a.csv --y Why", "No column is named"),
        ("density b.csv", "No such file"),
        ("predict a.csv a.csv", "not a saved jaxbayes fit"),
    ],
)
def test_a_mistake_is_one_line_and_does_not_import_jax(tmp_path, arguments, message):
    (tmp_path / "a.csv").write_text("y,site\n1,2\n")
    (tmp_path / "report.html").touch()
    command = [sys.executable, "-X", "importtime", "-m", "jaxbayes", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    *imports, last = run.stderr.splitlines()
    assert (run.returncode, run.stdout) == (2, "")
    assert message in last
    assert all(line.startswith("import time:") and not line.endswith(" jax") for line in imports)


@pytest.mark.parametrize("name", COMMANDS)
def test_flags_allow_what_the_functions_allow(name):
    series = jb.fit_curve, jb.find_changes
    others = jb.select_variables, jb.deconvolve, jb.fit_density_regression, jb.sample
    function = dict(zip(COMMANDS, [*series, *others], strict=True))[name]
    data = [1.0], [1.0]
    keywords = inspect.signature(function).parameters
    for key, option in COMMANDS[name].options.items():
        if key in keywords and (option.choices or option.kind is int):
            with pytest.raises(jb.InputError, match=f"^{key} must be") as refusal:
                function(*data, **{key: "?" if option.choices else option.least - 1})
            said = str(refusal.value).partition(";")[0]
            assert set(re.findall("'(.*?)'", said)) == set(option.choices or [])
            assert option.choices or f"from {option.least} to" in said
