"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import json
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxbayes as jb
from jaxbayes import estimators, infer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


# tests/ppl/test_examples.py runs numpyro.md, and checks its answers too.
EXAMPLES = [
    path
    for path in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))]
    if code_of(path) and path.name != "numpyro.md"
]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code_of(path), {})
    pyplot.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name_with_its_arguments():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?`", text, re.MULTILINE))
    public = {name: getattr(m, name) for m in (jb, infer, estimators) for name in m.__all__}
    assert listed.keys() == public.keys()
    for name, arguments in listed.items():
        if arguments:
            given = re.findall(r"\w+", arguments)
            assert given == list(inspect.signature(public[name]).parameters)[: len(given)], name
