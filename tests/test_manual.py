"""The manual's programs run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

from helpers import serial

ROOT = Path(__file__).parents[1]
PAGES = {
    path.resolve(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
PROGRAMS = [
    pytest.param(code, id=path.stem)
    for path, text in PAGES.items()
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
]


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@serial
@pytest.mark.parametrize("code", PROGRAMS)
def test_a_program_runs(code):
    names = {}
    exec(code, names)
    assert (names.get("problem") or names.get("mover") or names["result"]).report.converged
    assert np.ptp(names["u"].x.array) > 0


@serial
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.is_file()
        assert not anchor or anchor in anchors(PAGES[target])
