"""Every command-line flag that the demos and the study have in the release 074cdcb."""

import importlib
import json
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io
from released_cases import REFINEMENT_DEMOS, REFINEMENT_FLAGS, by_name, recorded

from dolfinx_sl_ma import ConvergenceError
from helpers import grid, needs_gmsh, serial, square

DEMOS = Path(importlib.import_module("study").__file__).parent
SMALLEST = {
    **dict.fromkeys(REFINEMENT_DEMOS, ("--refinements", 0)),
    "demo_bent_square": ("--size", 0.3),
    "demo_gauss_curvature": ("--size", 0.08),
    "demo_heart": ("--size", 0.05),
    "demo_keller_segel": ("--refinements", 0, "--steps", 1),
    "demo_own_mesh": ("square.xdmf",),
    "study": ("--refinements", 0),
}
MESHED_BY_GMSH = ("demo_bent_square", "demo_gauss_curvature", "demo_heart")


@pytest.fixture
def run(folder, monkeypatch, capfd):
    """Run a demo as from a shell, with a trailing PETSc option, and check the files it writes."""

    def run(name, *flags, files):
        output = folder / "new" / "folder"
        words = [name, *flags, "--output", output, "-monge_ampere_snes_monitor"]
        monkeypatch.setattr(sys, "argv", list(map(str, words)))
        result = importlib.import_module(name).main()
        assert MPI.COMM_WORLD.bcast("SNES Function norm" in capfd.readouterr().out)
        assert MPI.COMM_WORLD.bcast([file for file in files if not (output / file).exists()]) == []
        return result

    return run


@pytest.fixture
def xdmf(folder):
    with io.XDMFFile(MPI.COMM_WORLD, folder / "square.xdmf", "w") as file:
        file.write_mesh(square(12))
    MPI.COMM_WORLD.barrier()
    return folder / "square.xdmf"


def pictures(stem):
    return [f"{stem}.png", f"{stem}.pvd"]


@pytest.mark.parametrize("name", REFINEMENT_DEMOS)
def test_refinement_demos(run, name):
    errors = run(name, *REFINEMENT_FLAGS, files=pictures(name.removeprefix("demo_")))
    assert by_name(errors) == pytest.approx(recorded("numbers")["demos"][name], abs=1e-6)


@serial
@needs_gmsh
def test_heart(run):
    lowest, gap = run("demo_heart", "--size", 0.05, files=pictures("heart"))
    assert lowest == pytest.approx(-0.18, abs=0.02)
    assert gap == pytest.approx(0.15, abs=0.05)


@serial
@needs_gmsh
def test_bent_square(run):
    files = ["bent_square.png", *(f"bent_square_{i}.pvd" for i in range(1, 8))]
    errors = run("demo_bent_square", "--size", 0.3, files=files)
    assert len(errors) == 7
    assert max(errors) < 0.1


@serial
@needs_gmsh
@pytest.mark.long
def test_gauss_curvature(run):
    result = run("demo_gauss_curvature", "--size", 0.08, files=pictures("gauss_curvature"))
    monotone, high_order, gap = result
    assert monotone < 0.02
    assert high_order < 1e-4
    assert 0.7 < gap < 2.5


@serial
@pytest.mark.long
def test_keller_segel(run, folder):
    flags = "--refinements", 1, "--steps", 2, "--dt", 0.001
    masses = run("demo_keller_segel", *flags, files=pictures("keller_segel"))
    assert masses == pytest.approx([masses[0]] * 3, rel=1e-9)
    assert masses[0] == pytest.approx(100 * np.pi / 12, rel=0.05)
    sets = ElementTree.parse(next(folder.rglob("keller_segel.pvd"))).iter("DataSet")
    assert max(float(entry.get("timestep")) for entry in sets) == pytest.approx(0.002)


def test_own_xdmf_file(run, xdmf):
    flags = "--det", 4, "--g", 3, "--high-order"
    lowest = run("demo_own_mesh", xdmf, *flags, files=pictures("own_mesh"))
    assert lowest == pytest.approx(3 - 2 * 0.175, abs=0.04)


@serial
@needs_gmsh
def test_own_msh_file(run, folder):
    points, cells = grid(12)
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(cells))]
    lines += [f"{i} 2 2 1 1 {a} {b} {c}" for i, (a, b, c) in enumerate(cells + 1, 1)]
    (folder / "square.msh").write_text("\n".join([*lines, "$EndElements", ""]))
    lowest = run("demo_own_mesh", folder / "square.msh", files=pictures("own_mesh"))
    assert lowest == pytest.approx(-0.175, abs=0.02)


@serial
@needs_gmsh
@pytest.mark.long
def test_study(run):
    import gmsh

    release = recorded("study")
    files = [*release["files"], "tables.md", "errors.png"]
    results = run("study", "--refinements", 0, files=files)
    for file, text in release["files"].items():
        result, expected = results[file.removesuffix(".json")], json.loads(text)
        assert expected.keys() <= result.keys()
        # Another version of gmsh may make other meshes.
        if gmsh.__version__ == release["gmsh"] or not file.startswith(("heart", "bent_square")):
            for key in expected.keys() - {"steps", "gap"}:
                assert result[key] == pytest.approx(expected[key], abs=1e-6), file
    assert results["heart_0"]["gap"] == pytest.approx(0.16, abs=0.08)


@serial
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs_gmsh] * (name in MESHED_BY_GMSH)) for name in SMALLEST]
)
@pytest.mark.long
def test_scripts_take_a_petsc_option_with_a_value(name, folder, xdmf, monkeypatch):
    monkeypatch.chdir(folder)
    words = [name, *SMALLEST[name], "-monge_ampere_snes_max_it", 1]
    monkeypatch.setattr(sys, "argv", list(map(str, words)))
    with pytest.raises(ConvergenceError):
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    assert Path("results/study" if name == "study" else "results").is_dir()


@serial
@pytest.mark.parametrize("flag", ["-h", "--help"])
@pytest.mark.parametrize("name", SMALLEST)
def test_help(name, flag, capsys):
    with pytest.raises(SystemExit) as caught:
        importlib.import_module(name).main([flag])
    assert caught.value.code == 0
    assert "--output" in capsys.readouterr().out
