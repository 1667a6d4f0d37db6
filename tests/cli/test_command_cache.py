"""The commands keep compiled programs on disk, and no fault of that cache costs a fit."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.cli._cache import KEPT_DAYS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs XDG_CACHE_HOME")

# Predicting from a curve is the quickest command that compiles.
FIT = Path(__file__).parents[1] / "saved/curve-v2.jaxbayes"


@pytest.fixture
def predict(tmp_path):
    series = jb.load(FIT)._series
    pd.DataFrame({"x": series.x_unit.restore(series.x[:2])}).to_csv(
        tmp_path / "new.csv", index=False
    )
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_"))}

    def predict(**variables):
        run = subprocess.run(
            [sys.executable, "-m", "jaxbayes", "predict", FIT, "new.csv", "--json"],
            env=plain | {"XDG_CACHE_HOME": str(tmp_path / "home")} | variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert (run.returncode, run.stderr) == (0, "")
        return json.loads(run.stdout)

    return predict


@pytest.mark.quick
def test_programs_are_kept_and_damaged_or_old_ones_replaced(predict, tmp_path):
    expected = predict()
    (entry,) = tmp_path.glob("home/jaxbayes/*/*")
    assert entry.parent.stat().st_mode & 0o077 == 0
    written = entry.stat().st_mtime_ns

    old, long_ago = entry.with_name("old-0-cache"), time.time() - (KEPT_DAYS + 1) * 86400
    old.touch()
    os.utime(old, (long_ago, long_ago))
    assert predict() == expected
    assert entry.stat().st_mtime_ns == written
    assert not old.exists()

    entry.write_bytes(entry.read_bytes()[:100])
    assert predict() == expected
    assert entry.stat().st_size > 100


def test_a_folder_that_cannot_be_made_is_no_error(predict, tmp_path):
    (tmp_path / "home").write_text("a file")
    assert len(predict()) == 2


@pytest.mark.parametrize(
    "choice", [{"JAX_COMPILATION_CACHE_DIR": "mine"}, {"JAX_ENABLE_COMPILATION_CACHE": "false"}]
)
def test_the_users_own_choice_stands(predict, tmp_path, choice):
    predict(**choice)
    assert not list(tmp_path.glob("home/jaxbayes/*/*"))
