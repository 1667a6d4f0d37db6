"""`jaxbayes sample`, and `run` and `predict` on a model in a Python file."""

import inspect
import json
import os
import pickle
import subprocess
import sys
from io import StringIO
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from synthetic_draws import Source, result_of

import jaxbayes as jb
from jaxbayes.cli._main import COMMANDS, main
from jaxbayes.cli._model_call import outline_of, sites_by_block
from jaxbayes.cli._options import split_commas

ROOT = Path(__file__).parents[2]
PULSES = ROOT / "configs/pulses.py"
MODEL = """
import numpyro, numpyro.distributions as dist
print("loading")
checkpoint = None
proposals, jump = {"mean": dist.Normal()}, print
def model(xy, group, y=None, seed=1, kind="plain"):
    mean = numpyro.sample("mean", dist.Normal()) * xy.sum(1)[group]
    numpyro.sample("y", dist.Normal(mean), obs=y)
"""
SOURCES = """
import jax.numpy as jnp, numpyro, numpyro.distributions as dist, jaxbayes as jb
def sources(year, kind, shift=None, y=None, bounds=(0, 0), top=0.0):
    with jb.features("source", dist.Poisson(2.0), 9) as active:
        f, amp = (numpyro.sample(name, dist.Uniform()) for name in ("f", "amp"))
    numpyro.deterministic("period", 1 / f)
    cube = numpyro.deterministic("cube", year**3 / 1e9 + bounds[1] + jnp.isinf(top))
    numpyro.deterministic("shifted", cube + (0 if shift is None else shift))
    numpyro.sample("kind", dist.Categorical(jnp.ones(2) / 2), obs=kind)
    sigma = numpyro.sample("sigma", dist.Exponential())
    numpyro.sample("y", dist.Normal(year[active.argmax()], sigma), obs=y)
"""
TABLE = "East;North;Group;Y\n0,5;1,5;0;2\n1,5;2,5;1;100000\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("m.py").write_text(MODEL)
    Path("t.csv").write_text(TABLE)


@pytest.fixture
def calls(monkeypatch):
    """What `sample` is called with, for tests of the command's own work."""

    def sample(model, *args, **options):
        seen.append((args, options))
        return jb.ModelFit(result_of([Source(0.5, 0.01)], draws=100))

    seen = []
    monkeypatch.setattr(jb, "sample", sample, raising=False)
    return seen


def test_the_slurm_script_samples_a_model_saves_it_and_predicts(capsys, monkeypatch):
    Path("srun").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    Path("srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setattr(jb, "join_cluster", lambda *_: 0)

    def words(*arguments):
        script = ["bash", ROOT / "scripts/cluster.sbatch", *arguments]
        found = subprocess.check_output(script, text=True).splitlines()
        return found[found.index("jaxbayes") + 1 :]

    assert "jaxbayes-checkpoint-7" in words("m.py", "--file=t.csv")
    short = "--draws=300", "--warmup=300", "--thin=1"
    assert main(words(ROOT / "configs/sample.toml", "--out=out", "--json", *short)) == 0
    summary = json.loads(capsys.readouterr().out)
    assert any(Path("jaxbayes-checkpoint-7").glob("*.checkpoint"))
    assert jb.load("out/fit.jaxbayes").counts().tolist() == summary["blocks"][0]["counts"]
    assert pd.read_csv("out/counts.csv")["probability"].idxmax() == 3
    sure = pd.read_csv("out/catalogue.csv").query("probability > 0.9")
    np.testing.assert_allclose(sure[["centre", "height"]].T, [[2, 5, 8], [3, -2, 1.5]], atol=0.3)
    assert "<img" in Path("out/report.html").read_text("utf-8")

    Path("new.csv").write_text("time,flux\n2,\n,1\n3.5,\n2.2,\n")
    predict = ["predict", "out/fit.jaxbayes", "new.csv"]
    assert main(predict) == 2
    assert "Give --model" in capsys.readouterr().err
    assert main([*predict, f"--model={PULSES}"]) == 0
    rows = pd.read_csv(StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(rows["y_mean"], [3, np.nan, 0, 3 * np.exp(-0.5)], atol=0.3)
    np.testing.assert_allclose(rows["y_upper"] - rows["y_lower"], [1, np.nan, 1, 1], atol=0.15)


def test_flags_and_a_config_give_the_same_call(calls, capsys):
    flags = "--columns=xy=east+north", "--arguments=kind=odd,seed=2", "--seed=3", "--chains=2"
    code = "--birth=proposals", "--moves=jump", "--json"
    Path("c.toml").write_text(
        'command = "sample"\nmodel = "m.py"\nfile = "t.csv"\nseed = 3\nchains = 9\n'
        '[columns]\nxy = ["East", "North"]\n[arguments]\nkind = "odd"\nseed = 2'
    )
    assert main(["run", "m.py", "--file=t.csv", *flags, *code]) == 0
    assert json.loads(capsys.readouterr().out)["family"] == "model"
    assert main(["sample", "t.csv", "--model=m.py", *flags, *code]) == 0
    assert main(["run", "c.toml", "--chains=2", *code]) == 0
    assert len(calls) == 3
    for args, options in calls:
        np.testing.assert_equal(args, ([[0.5, 1.5], [1.5, 2.5]], [0, 1], [2, 100000], 2, "odd"))
        assert (args[1].dtype.kind, args[2].dtype.kind) == ("i", "f")
        assert (options["seed"], options["chains"], options["moves"]) == (3, 2, [print])
        assert list(options["birth"]) == ["mean"]


def test_predictions_and_the_saved_fit_keep_to_the_command_that_made_it(calls, capsys):
    Path("s.py").write_text(SOURCES)
    Path("t.csv").write_text("when,kind,shift,y\n2000,0,1,5\n3000,1,2,6\n")
    flags = "--function=sources", "--columns=year=when", "--arguments=bounds=(1,10),top=inf"
    assert main(["run", "s.py", "--file=t.csv", *flags, "--by=amp", "--json", "--out=out"]) == 0
    assert [a.dtype.kind for a in calls[0][0][:4]] == ["f", "i", "f", "f"]
    saved, printed = jb.load("out/fit.jaxbayes"), json.loads(capsys.readouterr().out)
    assert printed["blocks"][0]["by"] == ["amp"]
    assert saved.summary() == pickle.loads(pickle.dumps(saved)).summary() == printed

    predict = ["predict", "out/fit.jaxbayes", "new.csv", "--model=s.py"]
    Path("new.csv").write_text("when,shift,y\n2000,1,\n1000,,3\n3000,2,\n")
    assert main([*predict, "--arguments=top=0"]) == 0
    rows = pd.read_csv(StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(rows["shifted_mean"], [8 + 10 + 1, np.nan, 27 + 10 + 2], 1e-6)
    Path("new.csv").write_text("when\n2000\n")
    assert main(predict) == 2
    assert "takes 'shift', fitted to 'shift', and the table has no" in capsys.readouterr().err


def test_by_takes_what_the_catalogue_takes():
    def model():
        with jb.features("star", dist.Poisson(2.0), 5):
            place = numpyro.sample("place", dist.Normal().expand([2, 3]).to_event(2))
        numpyro.deterministic("radius", place.sum((1, 2)))

    names = split_commas("place[1, 2], radius")
    assert sites_by_block(outline_of(model, {}), names) == {"star": ["place[1, 2]", "radius"]}
    with pytest.raises(jb.InputError, match="--by names"):
        sites_by_block(outline_of(model, {}), ["place[2, 1]"])
    assert split_commas("a='x, (y',b=2") == ["a='x, (y'", "b=2"]
    assert split_commas("it's,size (m,b") == ["it's", "size (m", "b"]


@pytest.mark.quick
@pytest.mark.parametrize("function", ["sample", "anneal", "structured_vi"])
def test_every_option_has_a_flag(function):
    keywords = inspect.signature(getattr(jb, function)).parameters.values()
    assert {a.name for a in keywords if a.kind is a.KEYWORD_ONLY} <= set(COMMANDS["sample"].options)


@pytest.mark.parametrize(
    ("flags", "files", "words"),
    [
        ("", {}, "takes 'xy', and the table has no such column"),
        ("--columns=xy=East+West", {}, "No column is named 'West'"),
        ("--columns=x=East", {}, "arguments are 'xy', 'group'"),
        ("--columns=East", {}, "takes ARGUMENT=VALUE"),
        ("--function=other", {}, "defines no 'other', for --function. It has 'model'"),
        ("--function=proposals", {}, "must be a function"),
        ("--columns=xy=East", {}, "m.py, line 7: AxisError"),
        ("", {"m.py": "x = 1\ndef model(:"}, "m.py, line 2:"),
        ("", {"m.py": "\nimport no_such_module"}, "m.py, line 2: ModuleNotFoundError"),
        ("XY --restarts=4", {}, "--restarts is for --method anneal, and not sample"),
        ("XY --method=structured-vi --thin=2", {}, "--thin is for --method sample"),
        ("XY --start=t.csv", {}, "not a saved jaxbayes fit"),
        ("XY --by=mean", {}, "--by names 'mean'"),
        ("XY", {"t.csv": TABLE.replace(";Y", ";Z")}, "observes nothing without 'y'"),
        ("XY", {"t.csv": TABLE.replace("100000", "")}, "'Y' has no finite value on line 3"),
        ("XY", {"t.csv": TABLE.replace("100000", "high")}, "not a number"),
    ],
)
def test_mistakes_are_named_before_the_run(calls, capsys, flags, files, words):
    for name, text in files.items():
        Path(name).write_text(text)
    flags = flags.replace("XY", "--columns=xy=East+North").split()
    assert main(["run", "m.py", "--file=t.csv", *flags]) == 2
    assert words in capsys.readouterr().err
    assert not calls


def test_rows_can_be_dropped_and_other_commands_refuse_a_models_flags(calls, capsys):
    Path("t.csv").write_text(TABLE.replace("100000", "NA"))
    assert main(["run", "m.py", "--file=t.csv", "--columns=xy=East+North", "--missing=drop"]) == 0
    assert calls[0][0][2].tolist() == [2]
    assert main(["run", "m.py"]) == main(["sample", "t.csv"]) == 2
    assert main(["run", str(ROOT / "configs/select.toml"), "--thin=2"]) == 2
    errors = capsys.readouterr().err
    for words in "Dropped 1 of 2 rows", "Give --file", "Give --model", "--thin is for the command":
        assert words in errors


def test_a_variational_method_gets_its_flags_and_its_fit_starts_the_sampler(calls, monkeypatch):
    monkeypatch.setattr(jb, "anneal", jb.sample, raising=False)
    command = ["run", "m.py", "--file=t.csv", "--columns=xy=East+North"]
    assert main([*command, "--method=anneal", "--restarts=3", "--steps=9", "--out=out"]) == 0
    assert main([*command, "--start=out/fit.jaxbayes"]) == 0
    (_, annealed), (_, sampled) = calls
    assert (annealed["restarts"], annealed["steps"]) == (3, 9)
    assert sampled["start"].counts().equals(jb.load("out/fit.jaxbayes").counts())
