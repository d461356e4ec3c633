"""The package imports without its extras, and names the one that a call needs."""

import subprocess
import sys

import pytest

from dolfinx_sl_ma import plot
from dolfinx_sl_ma.io import read_mesh
from helpers import WORLD, serial, square

EXTRAS = ("matplotlib", "gmsh", "meshio", "h5py")
MSH = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n0 0 0 0\n$EndNodes\n"
MSH += "$Elements\n0 0 0 0\n$EndElements"
XDMF = (
    '<Xdmf><Domain><Grid><Topology/><Geometry><DataItem Format="HDF">a.h5:/x</DataItem></Geometry>'
    "</Grid></Domain></Xdmf>"
)


@serial
def test_importing_needs_none():
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS})); import dolfinx_sl_ma as ma; "
        "ma.io.read_mesh, ma.plot.function"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_star_import_leaves_dolfinxs_modules_alone():
    exec("from dolfinx_sl_ma import *", names := {})
    assert not {"io", "plot"} & names.keys()


@pytest.mark.parametrize(
    ("package", "name", "text"),
    [("gmsh", "a.msh", MSH), ("meshio", "a.vtu", "<VTKFile/>"), ("h5py", "a.xdmf", XDMF)],
    ids=EXTRAS[1:],
)
def test_a_reader_names_what_it_lacks(folder, monkeypatch, package, name, text):
    monkeypatch.setitem(sys.modules, package, None)
    if WORLD.rank == 0:
        (folder / name).write_text(text)
    with pytest.raises(ImportError, match=f"{name} needs {package}.*pip install {package}"):
        read_mesh(folder / name)


def test_a_plot_names_what_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\].*pip install matplotlib"):
        plot.mesh(square(2))
