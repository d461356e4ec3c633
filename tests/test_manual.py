"""The manual's programs run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import dolfinx_sl_ma
from helpers import needs_gmsh, serial

ROOT = Path(__file__).parents[1]
PAGES = {
    path.resolve(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
TUTORIAL = PAGES[ROOT.resolve() / "docs" / "tutorial.md"]


def blocks(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


PROGRAMS = [
    pytest.param(code, id=path.stem, marks=[pytest.mark.long] * ("grace_hopper" in code))
    for path, text in PAGES.items()
    if text is not TUTORIAL
    for code in blocks(text)
]


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@serial
@pytest.mark.parametrize("code", PROGRAMS)
def test_a_program_runs(code, folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(code, names := {})
    assert (names.get("problem") or names.get("mover") or names["result"]).report.converged
    assert "u" not in names or np.ptp(names["u"].x.array) > 0
    assert len(list(folder.glob("*.png"))) == code.count("savefig")


@serial
@needs_gmsh
def test_the_tutorial_runs(folder, monkeypatch):
    import gmsh

    monkeypatch.chdir(folder)
    Path("disc.geo").write_text(*blocks(TUTORIAL, "geo"))
    gmsh.initialize(
        ["gmsh", "-2", "disc.geo"], readConfigFiles=False, run=True, interruptible=False
    )
    gmsh.finalize()
    exec("".join(blocks(TUTORIAL)), names := {})
    assert names["result"].converged
    assert Path("tutorial.png").exists()
    u, patch = names["u"], names["result"].tags[0].find(names["tag"]["patch"])
    x = u.function_space.tabulate_dof_coordinates()[u.function_space.dofmap.list[patch], :2]
    assert np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 2 == pytest.approx(0.4**2)


@serial
def test_every_public_name_is_in_the_reference():
    modules = {"": dolfinx_sl_ma, "io.": dolfinx_sl_ma.io, "plot.": dolfinx_sl_ma.plot}
    for prefix, module in modules.items():
        for name in module.__all__:
            assert f"`{prefix}{name}`" in PAGES[ROOT.resolve() / "docs" / "reference.md"]
            members = dir(kind) if isinstance(kind := getattr(module, name), type) else []
            for member in set(members) - {*dir(tuple), *dir(RuntimeError)}:
                is_named = re.search(rf"`(\w+\.)?{member}\b", "".join(PAGES.values()))
                assert member.startswith("_") or is_named, f"{name}.{member}"


@serial
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.is_file()
        assert not anchor or anchor in anchors(PAGES[target])
