"""The flags of all demos in the release 23bc577, and runs of the demos that are new in it."""

import argparse
import importlib
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import io
from matplotlib.image import imsave
from released_checks import cube

from dolfinx_sl_ma import ConvergenceError
from helpers import WORLD, grid, needs_meshio, serial

# For each flag: its default, other values that it takes, and values that it refuses.
SIZES = (0.5, "1e-3"), (0, -1, "wide")
LEVELS = (0, 1, 4), (-1, 1.5)
ALL_M = {"--all-m": (3, (-1, 0, 6), (1.5,))}
FLAGS = {
    "demo_beam": {"--cells": (128, (8, 1024), (0, 9.5))},
    "demo_bent_square": {"--size": (0.03, *SIZES)},
    "demo_gauss_curvature": {"--size": (0.008, *SIZES)},
    "demo_heart": {"--size": (0.01, *SIZES)},
    "demo_keller_segel": {
        "--refinements": (3, (0, 7), (1.5,)),
        "--steps": (50, (0, 1000), (1.5,)),
        "--dt": (0.004, *SIZES),
    },
    "demo_moving_mesh": {"--cells": (20, (4, 512), (0, 9.5))},
    "demo_nonconvex_data": {"--refinements": (5, (0, 6), LEVELS[1]), **ALL_M},
    "demo_nonconvex_lshape": {"--refinements": (5, (0, 6), LEVELS[1]), **ALL_M},
    "demo_own_mesh": {"--det": (1, (0, 2.5), ("one",)), "--g": (0, (-1.5, 3), ("one",))},
    "demo_quartic_lshape": {"--refinements": (6, *LEVELS), **ALL_M},
    "demo_solid": {"--cells": (30, (4, 200), (0, 9.5))},
    "study": {"--refinements": (6, *LEVELS)},
}
for name, flags in FLAGS.items():
    flags["--output"] = ("results/study" if name == "study" else "results", ["elsewhere"], [])


class Parsed(Exception):
    """Ends a demo as soon as it has read its command line."""


@pytest.fixture
def settings(monkeypatch):
    """What a demo makes of some flags. Only compare these: the names within are not pinned."""
    parse = argparse.ArgumentParser.parse_args

    def stop(*arguments, **keywords):
        raise Parsed(parse(*arguments, **keywords))

    def settings(name, *flags):
        words = [*["my.msh"] * (name == "demo_own_mesh"), *flags, "-monge_ampere_snes_max_it", 9]
        with pytest.raises(Parsed) as caught:
            importlib.import_module(name).main(list(map(str, words)))
        return caught.value.args[0]

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", stop)
    return settings


@pytest.mark.parametrize(("name", "flag"), [(name, flag) for name in FLAGS for flag in FLAGS[name]])
def test_flags_and_their_defaults(settings, name, flag):
    default, taken, refused = FLAGS[name][flag]
    assert settings(name, flag, default) == settings(name)
    for value in taken:
        assert settings(name, flag, value) != settings(name)
    for value in refused:
        with pytest.raises(SystemExit) as caught:
            settings(name, flag, value)
        assert caught.value.code == 2


@pytest.mark.parametrize(
    "words", [("demo_own_mesh", "--high-order"), ("demo_beam", "--picture", "my.png")], ids=str
)
def test_flags_that_are_off_by_default(settings, words):
    assert settings(*words) != settings(words[0])


NEW = {"demo_beam": 8, "demo_moving_mesh": 4, "demo_solid": 4}


@serial
@pytest.mark.parametrize("flag", ["-h", "--help"])
@pytest.mark.parametrize("name", NEW)
def test_help(name, flag, capsys):
    with pytest.raises(SystemExit) as caught:
        importlib.import_module(name).main([flag])
    assert caught.value.code == 0
    assert "--cells" in capsys.readouterr().out


@pytest.fixture
def run(folder, monkeypatch):
    """Run a demo as from a shell, and check the files it writes."""

    def run(name, *flags, files=()):
        monkeypatch.setattr(sys, "argv", list(map(str, [name, "--output", folder / "new", *flags])))
        result = importlib.import_module(name).main()
        assert WORLD.bcast([file for file in files if not (folder / "new" / file).exists()]) == []
        return result

    return run


def written(folder, stem):
    """The nodes and the fields that a demo has written for ParaView on one rank."""
    piece = ElementTree.parse(next(folder.rglob(f"{stem}*.vtu"))).find(".//Piece")
    nodes = np.array(piece.find("Points/DataArray").text.split(), float).reshape(-1, 3)
    fields = {
        array.get("Name"): np.array(array.text.split(), float).reshape(len(nodes), -1)
        for array in piece.find("PointData")
    }
    return nodes, fields


@serial
@pytest.mark.parametrize("name", NEW)
def test_new_demos_take_petsc_options(run, name):
    with pytest.raises(ConvergenceError):
        run(name, "--cells", NEW[name], "-monge_ampere_snes_max_it", 1)


@serial
def test_beam(run, folder):
    # Bright in the upper right, so the rays must go there.
    imsave(folder / "my.png", np.outer(np.linspace(1, 0, 32), np.linspace(0, 1, 32)), cmap="gray")
    astray = run(
        "demo_beam", "--cells", 16, "--picture", folder / "my.png", files=["beam.png", "beam.pvd"]
    )
    nodes, fields = written(folder, "beam")
    centre = fields["transport_map"][np.abs(nodes).sum(axis=1).argmin(), :2]
    assert astray < 0.06
    assert len(nodes) == 17**2
    assert "u" in fields
    assert centre == pytest.approx([0.32, 0.32], abs=0.05)


def test_beam_refuses_a_missing_picture(run, folder):
    with pytest.raises(SystemExit) as caught:
        run("demo_beam", "--picture", folder / "missing.png")
    assert caught.value.code


@serial
def test_moving_mesh(run):
    first, exact, computed = run("demo_moving_mesh", "--cells", 13, files=["moving_mesh.png"])
    assert first == pytest.approx(0.0218, rel=0.05)
    assert max(exact, computed) < 0.019


@serial
def test_solid(run, folder):
    lowest, gap = run("demo_solid", "--cells", 10, files=["solid.png", "solid.pvd"])
    nodes, fields = written(folder, "solid")
    assert len(nodes) == 11**3 - 4**3
    assert {"u", "boundary_gap"} <= fields.keys()
    assert lowest == pytest.approx(-0.215, abs=0.03)
    assert gap == pytest.approx(0.2, abs=0.06)


@pytest.mark.long
def test_own_mesh_of_tetrahedra(run, folder):
    with io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(cube(6))
    WORLD.barrier()
    lowest = run(
        "demo_own_mesh",
        folder / "cube.xdmf",
        "--det",
        8,
        "--g",
        3,
        files=["own_mesh.png", "own_mesh.pvd"],
    )
    assert lowest == pytest.approx(3 - 2 * 0.23, abs=0.04)


@serial
@needs_meshio
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "inp", "mesh", "pvd"])
@pytest.mark.long
def test_own_mesh_formats(run, folder, monkeypatch, suffix):
    import meshio
    from matplotlib.figure import Figure

    points, cells = grid(8)
    whole = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])
    path = folder / f"square.{suffix}"
    if suffix == "pvd":
        whole.write(folder / "square.vtu")
        entry = '<DataSet timestep="0" part="0" file="square.vtu"/>'
        path.write_text(f'<VTKFile type="Collection"><Collection>{entry}</Collection></VTKFile>')
    else:
        whole.write(path)
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **keywords: None)  # It is slow.
    assert run("demo_own_mesh", path) == pytest.approx(-0.175, abs=0.02)
    nodes, fields = written(folder, "own_mesh")
    assert len(nodes) == len(points)
    assert {"u", "boundary_gap", "error_estimate"} <= fields.keys()
