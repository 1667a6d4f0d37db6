"""report.html, and what Jupyter shows."""

import base64
import hashlib
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbayes as jb
from jaxbayes.cli._main import main

HOSTILE = '=<script>"$\\frac{$ & </table>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1][0], []).append(text)


@pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("curve", ["--x=b", "--warmup=0", "--draws=8", "--thin=1", "--temperatures=1"]),
        ("select", ["--method=exact"]),
        ("deconvolve", ["--error-sd=0.1", "--method=kernel"]),
        ("density", ["--experts=1"]),
    ],
)
def test_a_report_stands_alone_keeps_names_as_text_and_repeats_its_run(
    command, flags, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(40, 3)).cumsum(1)
    pd.DataFrame(values, columns=[HOSTILE, f"{HOSTILE}2", "b"]).to_csv("a b.csv", index=False)
    arguments = [command, "a b.csv", f"--y={HOSTILE}", "--seed=3", *flags]
    assert main([*arguments, "--out=out"]) == 0
    printed, page = capsys.readouterr().out, Page(Path("out/report.html").read_text("utf-8"))
    fit = jb.load("out/fit.jaxbayes")

    for shown, heading in (page, "h1"), (Page(fit._repr_html_()), "h4"):
        assert shown.texts[heading] == printed.splitlines()[:1]
        assert HOSTILE in shown.texts[heading][0]
        assert "script" not in dict(shown.tags)
        assert (shown.texts["strong"] == ["Converged."]) == fit.converged
    assert fit.converged or "--thin" in " ".join(page.texts["li"])
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    pictures = {base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in links}
    assert pictures == {path.read_bytes() for path in Path("out").glob("*.png")}
    assert hashlib.sha256(Path("a b.csv").read_bytes()).hexdigest() in " ".join(page.texts["p"])
    for path in Path("out").glob("*.csv"):
        assert not pd.read_csv(path, dtype=str, header=None).stack().str.startswith("=").any()

    assert main(shlex.split(page.texts["pre"][0])[1:]) == 0
    assert capsys.readouterr().out == printed
