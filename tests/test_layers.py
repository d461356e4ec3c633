"""Imports point down the layers, as docs/architecture.md lists them."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dolfinx_sl_ma
from helpers import serial

pytestmark = serial
PACKAGE = Path(dolfinx_sl_ma.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"
LAYERS = re.findall(r"^\| `(_\w+|io)/` \|", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
SCHEMES = {"_schemes.frames", "_schemes.moments", "_schemes.fitted", "_schemes.cells"}
FOLDERS = sorted({*LAYERS, *SCHEMES})
# What a layer must not know of, although it lies below it.
HIDDEN = {layer: {"petsc4py"} for layer in ("_analysis", "_transport", "_schemes", "_equations")}


def forbidden_imports(folder, source):
    names, layer = [], folder.partition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), f"dolfinx_sl_ma.{folder}")
            names += [f"{module}.{alias.name}" for alias in node.names]
    names = [name for name in names if name.partition(".")[0] != "io"]  # Python's own.
    paths = [name.removeprefix("dolfinx_sl_ma.").split(".") for name in names]
    roots = {".".join(path[:depth]) for path in paths for depth in (1, 2)}
    above = {"dolfinx_sl_ma", "plot", *dolfinx_sl_ma.__all__, *LAYERS[: LAYERS.index(layer)]}
    other_schemes = SCHEMES - {folder} if layer == "_schemes" else set()
    return roots & (above | other_schemes | HIDDEN.get(layer, set()))


def test_every_module_lies_in_a_layer():
    folders = {".".join(path.parent.relative_to(PACKAGE).parts) for path in PACKAGE.rglob("*.py")}
    assert folders == {"", *FOLDERS}
    assert sorted(path.name for path in PACKAGE.glob("*.py")) == ["__init__.py", "plot.py"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_import_points_up_or_to_another_scheme(folder):
    for path in PACKAGE.joinpath(*folder.split(".")).glob("*.py"):
        assert not forbidden_imports(folder, path.read_text(encoding="utf-8")), path.name


def test_an_import_from_another_scheme_is_found():
    assert forbidden_imports("_schemes.moments", "from ..frames import clipping")


@pytest.mark.parametrize(
    "source",
    [
        "from .._solver.newton import Newton",
        "from .. import _solver",
        "from .. import mesh_size",
        "def f():\n    import dolfinx_sl_ma._problems.report",
    ],
)
def test_an_import_that_points_up_is_found(source):
    assert forbidden_imports("_mesh", source)
