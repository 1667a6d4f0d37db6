"""Names are shown as text, whatever they hold, and are written as they are."""

import io
import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes._errors import warn
from jaxbayes.cli._files import as_png
from jaxbayes.cli._main import main
from jaxbayes.io._archive import read_archive, write_archive

pytestmark = pytest.mark.quick
SAVED = Path(__file__).parents[1] / "saved"
NAME = "a\x1b[2J\x07\x7f\x9b\u202eb\nForged"
SHOWN = r"a\x1b[2J\x07\x7f\x9b\u202eb\nForged"


def assert_is_text(text):
    assert SHOWN in text
    assert all(line.isprintable() and not line.startswith("Forged") for line in text.split("\n"))


def renamed(folder, family, old, new):
    header, arrays = read_archive(SAVED / f"{family}-v2.jaxbayes")
    header = json.loads(json.dumps(header).replace(json.dumps(old), json.dumps(new)))
    write_archive(folder / "fit", header | {"doubts": [new]}, arrays)
    return jb.load(folder / "fit")


@pytest.mark.parametrize(
    ("family", "old"),
    [("changes", "a"), ("selection", "dose"), ("density", "dose"), ("model", "sigma")],
)
def test_a_summary_shows_the_names_of_a_loaded_fit_escaped(tmp_path, family, old):
    summary = renamed(tmp_path, family, old, NAME).summary()
    assert_is_text(str(summary))
    assert json.dumps(NAME) in json.dumps(summary)


def test_errors_and_warnings_are_escaped(tmp_path, capsys):
    assert_is_text(str(jb.InputError(NAME)))
    with pytest.warns(jb.FitWarning) as caught:
        warn(NAME)
    assert_is_text(str(caught[0].message))
    assert main(["curve", str(tmp_path / NAME)]) == 2
    assert_is_text(capsys.readouterr().err)
    with pytest.raises(SystemExit):
        main(["curve", "a.csv", NAME])
    assert_is_text(capsys.readouterr().err)


def test_only_a_terminal_is_given_escaped_predictions(tmp_path, capsys, monkeypatch):
    pd.DataFrame({"who": [NAME, "b"], "y": [0, 1]}).to_csv(tmp_path / "a.csv", index=False)
    fit = SAVED / "deconvolution-null-v2.jaxbayes"
    command = ["predict", str(fit), str(tmp_path / "a.csv"), "--subject", "who"]
    assert main(command) == 0
    assert NAME in set(pd.read_csv(io.StringIO(capsys.readouterr().out))["subject"])

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(command) == 0
    assert_is_text(capsys.readouterr().out)
    assert main([*command, "--out", str(tmp_path / NAME)]) == 0
    assert_is_text(capsys.readouterr().err)
    assert NAME in set(pd.read_csv(tmp_path / NAME / "predictions.csv")["subject"])


def test_a_figure_warns_once_of_all_that_its_font_lacks(tmp_path):
    with pytest.warns(jb.FitWarning, match="font lacks '売', '上'") as caught:
        renamed(tmp_path, "selection", "dose", "売上").plot().savefig(
            io.BytesIO(), bbox_inches="tight"
        )
    assert len(caught) == 1


def test_a_command_warns_once_of_the_font_however_many_plots_it_draws(
    tmp_path, monkeypatch, capsys
):
    def run(_):
        for name in "売上", "数量":
            as_png(lambda ax, name=name: ax.set_title(name).figure, (2, 2))

    monkeypatch.setattr("jaxbayes.cli.commands._predict.run", run)
    assert main(["predict", "fit", "a.csv"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jaxbayes: warning: The plot's font lacks '売', '上'")
