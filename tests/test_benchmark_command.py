import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def benchmark(tmp_path):
    (tmp_path / "say.py").write_text("import sys; print(sys.argv[1]); sys.exit(len(sys.argv) - 2)")

    def benchmark(config, *names):
        (tmp_path / "c.toml").write_text(config.replace("say.py", str(tmp_path / "say.py")))
        words = [sys.executable, ROOT / "scripts/benchmark.py", "--config=c.toml", "--out=o"]
        return subprocess.run([*words, *names], cwd=tmp_path, capture_output=True, text=True)

    return benchmark


def test_a_failure_stops_no_other_study_and_replaces_no_log(benchmark, tmp_path):
    def last_lines():
        return {log.stem: log.read_text().split()[-1] for log in tmp_path.glob("o/*/*")}

    assert benchmark("a-1 = 'say.py one'\nb = 'say.py two'", "a").returncode == 0
    assert last_lines() == {"a-1": "one"}
    run = benchmark("a-1 = 'say.py three fail'\nb = 'say.py two'")
    assert (run.returncode, run.stderr) == (1, "These failed: a-1.\n")
    assert last_lines() == {"a-1": "one", "b": "two"}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("a = 'say.py'", "Try a."),
        ("b = 3", "must be a script"),
        ("b =", "cannot be read"),
        ("", "names no study"),
    ],
)
def test_mistakes_are_named(benchmark, config, message):
    run = benchmark(config, "b")
    assert run.returncode == 2
    assert message in run.stderr


def test_every_study_has_a_script_and_is_in_the_manual():
    manual = (ROOT / "docs/benchmarks.md").read_text()
    for name, command in tomllib.loads((ROOT / "configs/benchmarks.toml").read_text()).items():
        assert (ROOT / "scripts" / shlex.split(command)[0]).is_file()
        assert f"`{name}`" in manual
