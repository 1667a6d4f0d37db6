"""What users install runs outside the checkout. This downloads the dependencies anew."""

import json
import os
import shutil
import subprocess
import venv
from pathlib import Path

import pytest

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
