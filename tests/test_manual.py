"""The manual's links lead somewhere, and its reference is complete."""

import inspect
import re
from pathlib import Path

import pytest

import jaxbayes as jb
from jaxbayes import estimators, infer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.quick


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
