import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.cli._main import main

BRIEF = ["--warmup=200", "--draws=100", "--thin=1", "--chains=2"]


@pytest.fixture
def table(step_series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"depth": step_series[0], "level": step_series[1], "sd": 0.3})
    frame.to_csv("three.csv", index=False)
    frame[["depth", "level"]].to_csv("two.csv", index=False)
    frame[["level"]].to_csv("one.csv", index=False)


@pytest.mark.quick
def test_the_command_gives_the_fit_that_python_gives(table, step_fit, tmp_path, capsys):
    assert main(["curve", "two.csv", "--json", "--out", "a/b"]) == 0
    summary, out = json.loads(capsys.readouterr().out), tmp_path / "a/b"
    assert summary == {**step_fit.summary(), "x": "depth", "y": "level"}
    assert jb.load(out / "fit.jaxbayes").summary() == summary
    pd.testing.assert_frame_equal(pd.read_csv(out / "jumps.csv"), step_fit.jumps())
    curve = pd.read_csv(out / "curve.csv")
    np.testing.assert_allclose(curve["mean"], step_fit.predict(curve["x"]))
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")

    assert main(["curve", "two.csv", "--out", "a/b"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["curve", "two.csv", "--out", "a/b", "--overwrite", "--seed=4", *BRIEF]) == 0
    assert jb.load(out / "fit.jaxbayes").summary()["settings"]["seed"] == 4


@pytest.mark.parametrize(
    ("arguments", "x"),
    [
        ("one.csv", "row"),
        ("two.csv --y LEVEL --noise-sd 0.3", "depth"),
        ("three.csv --noise-sd sd", "depth"),
        ("three.csv --x depth --y level --prior thesis", "depth"),
    ],
)
def test_columns_are_chosen(table, capsys, arguments, x):
    assert main(["curve", *arguments.split(), *BRIEF]) == 0
    out = capsys.readouterr().out
    assert out.startswith(f"Curve of level against {x}: 100 rows")
    assert "  39." in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "No such file or directory: absent.csv"),
        ("three.csv", "Give --x and --y"),
        ("two.csv --y levle", "Try 'level'"),
        ("two.csv --noise pink", "noise must be one of"),
        ("two.csv --dictionary haar,box", "no kernel 'box'"),
        ("two.csv --temperatures 1,hot", "'hot'"),
        ("two.csv --out one.csv", "one.csv"),
    ],
)
def test_a_mistake_is_one_line_on_standard_error(table, capsys, arguments, message):
    assert main(["curve", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_warnings_go_to_standard_error_and_name_flags(table, capsys):
    assert main(["curve", "two.csv", "--json", "--warmup=0", "--draws=8", "--thin=1"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["converged"] is False
    assert "jaxbayes: warning: " in err
    assert "--thin" in err


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [("variational", "method", "variational"), ("wavelets", "dictionary", ["sym4", "sym8"])],
)
def test_the_shipped_configs_run_from_any_folder(table, capsys, monkeypatch, name, setting, value):
    monkeypatch.setattr("jaxbayes.models.curves.rjmcmc._run.THINNING_ROUNDS", (1,))
    config = Path(__file__).parents[2] / f"configs/curve-{name}.toml"
    assert main(["run", str(config), "--json", "--out=results", "--seed=3"]) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    assert (settings[setting], settings["seed"]) == (value, 3)
    assert jb.load("results/fit.jaxbayes").summary()["settings"] == settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_gives_what_its_flags_give(table, capsys, encoding):
    Path("job").mkdir()
    Path("job/a.toml").write_text(
        'command = "curve"\r\nfile = "../two.csv"\nout = "here"\njson = true\nnoise_sd = 0.3\n'
        "temperatures = [1]\nwarmup = 200\ndraws = 100\nthin = 1\nchains = 2\n",
        encoding=encoding,
    )
    assert main(["run", "job/a.toml"]) == 0
    from_config = capsys.readouterr().out
    assert main(["curve", "two.csv", "--json", "--noise-sd=0.3", *BRIEF]) == 0
    assert from_config == capsys.readouterr().out
    assert Path("job/here/jumps.csv").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('file = "two.csv"', 'needs command = "curve"'),
        ('command = "curve"', "names no table"),
        ('command = "curve"\nmetod = "variational"', "Did you mean 'method'"),
        ('command = "curve"\nseed = "1"', "seed must be a whole number"),
        ('command = "curve"\nseed = true', "seed must be a whole number"),
        ('command = "curve"\noverwrite = "no"', "overwrite must be true or false"),
        ('command = "curve"\ndecimal = ";"', "decimal must be one of"),
        ("version = 2", "upgrade jaxbayes"),
        ("command = curve", "line 1"),
    ],
)
def test_a_mistake_in_a_config_is_named(table, capsys, text, message):
    Path("a.toml").write_text(text)
    assert main(["run", "a.toml"]) == 2
    assert message in capsys.readouterr().err
