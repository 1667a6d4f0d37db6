"""Edges that only patch a smooth curve are not listed, and real steps are."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from benchmarks.curves.accuracy import quiet_fit
from benchmarks.problems.signals import simulate

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.models.curves.report._jump_evidence import Rows, step_evidence

variational = partial(quiet_fit, method="variational")
X = np.arange(120.0)
Z = np.random.default_rng(0).normal(size=120)


@pytest.mark.quick
def test_the_evidence_for_a_step_in_a_sine_and_in_a_long_flat_series():
    x, none = np.arange(2000.0), np.zeros(0, int)

    def found(signal, sd):
        ys = (np.random.default_rng(seed).normal(signal, sd) for seed in range(20))
        rows = (Rows(x, y, np.full(2000, sd), np.zeros(2000)) for y in ys)
        return sum(step_evidence(each, 700, none) > 0 for each in rows)

    assert found(np.sin(x / 15), 0.03) == 0
    assert found(np.sin(x / 15) + 0.2 * (x >= 700), 0.03) >= 18
    assert found(0.4 * (x >= 700), 1) >= 18


@pytest.mark.parametrize("combine", ["average", "best"])
def test_a_variational_sine_has_no_jump(combine):
    for seed in range(3):
        y = np.random.default_rng(seed).normal(np.sin(X / 5), 0.02)
        assert variational(X, y, combine=combine).jumps().empty


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 0.3])
def test_a_long_variational_sine_over_twenty_seeds(step):
    x, right = np.arange(1000.0), 0
    for seed in range(20):
        y = np.random.default_rng(seed).normal(np.sin(x / 15) + step * (x >= 500), 0.03)
        right += np.ceil(variational(x, y).jumps()["location"]).tolist() == [500] * bool(step)
    print(step, right)
    assert right >= (18 if step else 19)


def test_close_steps_keep_their_probability():
    x, truth, y = simulate("blocks", 128, 10, 0)
    found = variational(x, y).jumps()["location"].to_numpy()
    after = np.flatnonzero(np.diff(truth)) + 1
    lasting = after[np.minimum(np.diff(after, prepend=0), np.diff(after, append=128)) >= 3]
    assert set(lasting) <= set(np.searchsorted(x, found))


def test_the_default_least_size_follows_the_smooth_changes_alone():
    step = 1.0 * (X >= 60) + 0.03 * Z
    on_trend = variational(X, step + 400 * np.exp(-(((X - 50) / 40) ** 2) / 2))
    assert on_trend.jumps().empty
    assert on_trend.jumps(min_size=0)["size"].tolist() == pytest.approx([1], abs=0.1)
    assert on_trend.summary()["smaller_jumps"] == 1
    assert "Set min_size to 0 to list 1 smaller one." in str(on_trend)
    beside_jump = variational(X, step + 400 * (X >= 90))
    assert beside_jump.jumps()["size"].tolist() == pytest.approx([1, 400], abs=0.05)


@pytest.mark.slow
def test_a_population_has_no_jump(curve_data):
    y = pd.read_csv(curve_data / "us_population.csv")["value"]
    fit = quiet_fit(y.index, y, warmup=1000, thin=2)
    assert fit.jumps().empty
    assert not fit.jumps(min_size=0).empty


@pytest.mark.quick
def test_min_size_is_in_the_units_of_y(step_fit):
    assert [len(step_fit.jumps(min_size=size)) for size in (0, 2.7, 3.3)] == [1, 1, 0]
    for bad in -1, np.nan, "1":
        with pytest.raises(jb.InputError, match="min_size"):
            step_fit.jumps(min_size=bad)


@pytest.mark.parametrize("by", [[], ["--by", "name"]])
def test_the_flag_reaches_the_summary_and_the_files(tmp_path, capsys, by):
    x, y = np.r_[X[:-1], 1e12], 1.0 * (X >= 30) - 5 * (X >= 80) + 0.1 * Z
    pd.DataFrame({"x": x, "y": y, "name": "a"}).to_csv(tmp_path / "in.csv", index=False)
    flags = f"--x x --y y --method variational --min-size 2 --json --out {tmp_path / 'out'}"
    main(["curve", str(tmp_path / "in.csv"), *flags.split(), *by])
    summary = json.loads(capsys.readouterr().out)
    summary = summary["series"][0] if by else summary
    assert (len(summary["jumps"]), summary["smaller_jumps"]) == (1, 1)
    assert "x is 1e+12 at line 121" in summary["warnings"][0]
    sizes = pd.read_csv(tmp_path / "out/jumps.csv")["size"]
    assert sizes.tolist() == pytest.approx([-5], abs=0.1)
    assert pd.read_csv(tmp_path / "out/curve.csv")["x"].max() == 118
