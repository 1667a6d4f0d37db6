"""What users install works, with the newest dependencies and the oldest. Both download anew."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
FAMILIES = {
    "curve-variational": "curve",
    "select": "selection",
    "deconvolve": "deconvolution",
    "density": "density-regression",
}


@pytest.mark.slow
def test_a_wheel_and_a_git_url_each_run_all_four_jobs(tmp_path):
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(program, *arguments):
        command = [tmp_path / "env/bin" / program, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)

    venv.create(tmp_path / "env", with_pip=True)
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    run("pip", "wheel", "--no-deps", ROOT)
    for source in next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}":
        run("pip", "install", source)
        for config, family in FAMILIES.items():
            flags = "--json", f"--out={family}", "--overwrite"
            summary = json.loads(run("jaxbayes", "run", f"configs/{config}.toml", *flags))
            assert summary["family"] == family
            assert "<img" in (tmp_path / family / "report.html").read_text("utf-8")
        run("pip", "uninstall", "--yes", "jaxbayes")


def lowest_versions():
    """A pin for each lower bound of what users install."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for text in project["dependencies"] + extras["examples"] + extras["sklearn"]:
        requirement = Requirement(text)
        (bound,) = (each.version for each in requirement.specifier if each.operator == ">=")
        yield f"{requirement.name}=={bound}"


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="Old releases lack wheels for new Pythons")
def test_the_quick_tier_passes_at_the_declared_lower_bounds(tmp_path):
    venv.create(tmp_path, with_pip=True)
    python = tmp_path / "bin/python"
    install = "-m", "pip", "install", "--editable", f"{ROOT}[test]", *lowest_versions()
    subprocess.run([python, *install], check=True)
    # Without the tests' own flags, this also runs the code that XLA makes for users.
    variables = os.environ | {"XLA_FLAGS": ""}
    # The two files use libraries that the quick tier hardly does.
    for tests in ["-m", "quick"], ["tests/test_estimators.py", "tests/cli/test_report.py"]:
        command = [python, "-m", "pytest", "--numprocesses=2", *tests]
        subprocess.run(command, check=True, cwd=ROOT, env=variables)
