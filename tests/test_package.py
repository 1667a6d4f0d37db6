"""The public surface, the effects of importing, and the examples in the docs."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbayes as jb
from jaxbayes import infer

ROOT = Path(__file__).parents[1]


def output_of(program):
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_released_names_are_still_there():
    released = {
        jb: "CurveFit DeconvolutionFit DensityRegressionFit FitWarning InputError Kernel RJMCMC "
        "SelectionFit Wavelet as_model deconvolve features fit_curve fit_curves "
        "fit_density_regression join_cluster levy_curve load select_variables smc "
        "spike_and_slab summarise_features svi",
        infer: "Engine Move Padded Proposal batched_restarts parallel_tempering recycled_weights "
        "reversible_jump simulated_annealing tempered_smc",
    }
    for module, names in released.items():
        assert sorted(module.__all__) == names.split()
        assert all(callable(getattr(module, name)) for name in module.__all__)


@pytest.mark.quick
def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import os, jax
from jax._src import xla_bridge
settings, environment = dict(jax.config.values), dict(os.environ)
from jaxbayes import *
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
    "page", ["README.md", "docs/engines.md", "docs/clusters.md", "notebooks/curves.ipynb"]
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    if page.endswith(".ipynb"):
        blocks = [
            "".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"
        ]
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})
    assert capsys.readouterr().out
