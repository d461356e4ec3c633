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
LAYERS = re.findall(r"^\| `(_\w+)/` \|", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
# What a layer must not know of, although it lies below it.
HIDDEN = {"_analysis": {"petsc4py"}, "_equations": {"petsc4py", "_data"}, "_data": {"_stencils"}}


def forbidden_imports(layer, source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), f"dolfinx_sl_ma.{layer}")
            names += [f"{module}.{alias.name}" for alias in node.names]
    roots = {name.removeprefix("dolfinx_sl_ma.").partition(".")[0] for name in names}
    above = {"dolfinx_sl_ma", *dolfinx_sl_ma.__all__, *LAYERS[: LAYERS.index(layer)]}
    return roots & (above | HIDDEN.get(layer, set()))


def test_every_module_lies_in_a_layer():
    folders = {str(path.parent.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py")}
    assert folders == {".", *LAYERS}
    assert [path.name for path in PACKAGE.glob("*.py")] == ["__init__.py"]


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_points_up(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        assert not forbidden_imports(layer, path.read_text(encoding="utf-8")), path.name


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
