import jax
import pytest

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.cli.commands import _doctor

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="describes a CPU machine")


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def install(listing):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listing}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return install


@pytest.mark.quick
def test_a_sound_machine_passes(nvidia_smi, capsys):
    nvidia_smi("No devices were found")
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    for fact in f"jax {jax.__version__}", "float32", "cpu:0", "No problem":
        assert fact in report


def test_a_gpu_that_jax_cannot_use_is_a_problem(nvidia_smi, capsys):
    nvidia_smi("GPU 0: NVIDIA A100")
    assert main(["doctor"]) == 1
    assert "An NVIDIA GPU is present, but JAX cannot use it" in capsys.readouterr().out


def test_a_wrong_fit_is_a_problem(nvidia_smi, monkeypatch, capsys):
    nvidia_smi("")
    fit = jb.fit_density_regression
    monkeypatch.setattr(
        jb, "fit_density_regression", lambda x, y, *_, **__: fit(x, y + 0.3, 2), False
    )
    assert main(["doctor"]) == 1
    assert f"should be within {_doctor._FROM_TRUTH} of the truth" in capsys.readouterr().out
