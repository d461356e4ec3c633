"""Every demo at a small size."""

import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from matplotlib.image import imsave
from PIL import Image

import demo_adaptive
import demo_beam
import demo_bent_square
import demo_envelope
import demo_gauss_curvature
import demo_heart
import demo_keller_segel
import demo_moving_channel
import demo_moving_front
import demo_moving_mesh
import demo_nonconvex_data
import demo_nonconvex_lshape
import demo_own_mesh
import demo_polyhedron
import demo_quartic_lshape
import demo_regions
import demo_shapes
import demo_solid
import study
from helpers import WORLD, needs_gmsh, needs_meshio, serial, square
from support import meshes, paper, pictures

# The quick tests run the demos too, in tests/released.
pytestmark = pytest.mark.long


def run(demo, folder, *arguments):
    result = demo.main([*map(str, arguments), "--output", str(folder)])
    WORLD.barrier()
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in folder.glob("*.png"))
    assert list(folder.glob("*.png"))
    return result


def default_columns(capsys: pytest.CaptureFixture[str], count: int, rows: int) -> np.ndarray:
    """The last columns of the table that a demo has printed, which are the default scheme's."""
    lines = WORLD.bcast(capsys.readouterr().out).splitlines()
    first = 2 + next(i for i, line in enumerate(lines) if "the default scheme" in line)
    return np.array([line.split()[-count:] for line in lines[first : first + rows]], float).T


@pytest.mark.parametrize("level", range(5))
def test_the_quartic_table_is_matched(level):
    m = paper.BEST_M["quartic_lshape"][level]
    with demo_quartic_lshape.solve(meshes.lshape(level), m) as problem:
        expected = paper.errors("quartic_lshape")[m, level]
        assert demo_quartic_lshape.error(problem.u) == pytest.approx(expected, rel=0.15)
        assert problem.report.newton_iterations <= 12


@pytest.mark.parametrize(
    ("demo", "m", "expected", "default_error", "exact_gap"),
    [
        (demo_quartic_lshape, 2, 1.94e-2, 2.12e-3, 0),
        (demo_nonconvex_data, 16, 5.59e-3, 4.44e-3, 0.25),
        (demo_nonconvex_lshape, 8, 1.22e-2, 5.05e-3, 0.25),
    ],
)
def test_refinement_demos(folder, capsys, demo, m, expected, default_error, exact_gap):
    errors = run(demo, folder, "--refinements", 2, "--all-m", 0)
    assert errors[m, 2] == pytest.approx(expected, rel=0.02)
    assert (folder / f"{demo.EXPERIMENT.name}.pvd").exists()

    default_errors, gaps, _, _ = default_columns(capsys, count=4, rows=3)
    assert default_errors[-1] == pytest.approx(default_error, rel=0.1)
    assert gaps[-1] == pytest.approx(exact_gap, abs=1e-3)


@needs_gmsh
def test_heart(folder, capsys):
    assert run(demo_heart, folder, "--size", 0.04) == pytest.approx((-0.18, 0.166), abs=0.004)

    # On fine meshes min u is −0.1887 and the gap is 0.169.
    lowest, gaps, _ = default_columns(capsys, count=3, rows=4)
    assert lowest[-1] == pytest.approx(-0.1887, abs=0.002)
    assert gaps[-1] == pytest.approx(0.166, abs=0.002)


@pytest.mark.parametrize("cells", [4, 5])
def test_the_section_of_the_limit_along_edges_and_across_cells(cells: int) -> None:
    msh = mesh.create_rectangle(WORLD, [(-1, -1), (1, 1)], (cells, cells))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, gap = fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: 3 * x[0] + x[1])
    gap.interpolate(lambda x: x[0] + 1)
    x, values = pictures.section(pictures.limit_from_inside(u, gap))
    assert (x[0], x[-1]) == pytest.approx((-1, 1))
    np.testing.assert_allclose(values, 2 * x - 1, atol=1e-12)


@needs_gmsh
def test_bent_squares(folder, capsys):
    errors = run(demo_bent_square, folder, "--size", 0.15)
    assert len(errors) == 7
    assert max(errors) < 8e-3

    default_errors, gaps, _ = default_columns(capsys, count=3, rows=7)
    assert max(default_errors) < 8e-3
    # Convex arcs have no gap. On the others it is 2 − x₂² at the middle of the top side.
    tops = np.array([1, *(c - np.hypot(c - 1, 1) for c in (100, 10, 3))])
    np.testing.assert_allclose(gaps, [0, 0, 0, *(2 - tops**2)], atol=0.03)


@needs_gmsh
def test_gauss_curvature(folder):
    monotone, high_order, gap = run(demo_gauss_curvature, folder, "--size", 0.04)
    assert monotone < 7e-3
    assert high_order < 2e-6
    assert 1 < gap < 2


def test_solid(folder):
    lowest, gap = run(demo_solid, folder, "--cells", 10)
    # With 20, 30 and 40 cells min u is −0.228, −0.232 and −0.233.
    assert lowest == pytest.approx(-0.22, abs=0.01)
    assert 0.05 < gap < -lowest


@needs_meshio
def test_own_mesh_of_tetrahedra(folder):
    with io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(mesh.create_unit_cube(WORLD, 8, 8, 8))
    WORLD.barrier()
    assert run(demo_own_mesh, folder, folder / "cube.xdmf") == pytest.approx(-0.21, abs=0.02)


def test_beam(folder):
    assert run(demo_beam, folder, "--cells", 48) < 0.1


def test_beam_with_a_picture(folder):
    if WORLD.rank == 0:
        imsave(folder / "slope.png", np.outer(np.arange(30), np.arange(40)), cmap="gray")
    WORLD.barrier()
    assert run(demo_beam, folder, "--cells", 24, "--picture", folder / "slope.png") < 0.06


def grey_file(folder, levels):
    if WORLD.rank == 0:
        Image.fromarray(np.array(levels, np.uint8)).save(folder / "grey.png")
    WORLD.barrier()
    return folder / "grey.png"


def test_beam_with_the_photograph_and_true_black(folder):
    assert run(demo_beam, folder, "--cells", 48, "--photograph", "--contrast", "inf") < 0.1


def test_beam_with_an_even_grey(folder):
    path = grey_file(folder, np.full((3, 5), 90))
    assert run(demo_beam, folder, "--cells", 24, "--picture", path, "--contrast", "inf") < 0.06


@pytest.mark.parametrize(("contrast", "darkest"), [(1, 1), (10, 0.1), (np.inf, 0)])
def test_the_beams_picture_has_its_proportions_and_the_contrast(folder, contrast, darkest):
    target = demo_beam.picture(grey_file(folder, [[50, 100, 150]]), contrast)
    np.testing.assert_allclose(target.values, [np.linspace(darkest, 1, 3)])
    np.testing.assert_allclose(target.box, [(-1, -1 / 3), (1, 1 / 3)])


def test_beam_refuses_a_blank_picture_on_one_rank(folder):
    with pytest.raises(SystemExit, match="grey.png.*black" if WORLD.rank == 0 else "^1$"):
        run(demo_beam, folder, "--picture", grey_file(folder, np.zeros((4, 4))))


@pytest.mark.parametrize("contrast", ["0.5", "nan", "high"])
def test_beam_refuses_a_bad_contrast(folder, contrast):
    with pytest.raises(SystemExit, match="2"):
        run(demo_beam, folder, "--contrast", contrast)


@needs_gmsh
def test_shapes(folder):
    assert run(demo_shapes, folder, "--size", 0.04) < 0.06


@pytest.mark.parametrize("points", [1, 7])
def test_regions(folder, points):
    assert run(demo_regions, folder, "--refinements", 3, "--points", points) < 0.01


def test_moving_mesh(folder):
    first, exact, computed = run(demo_moving_mesh, folder)
    assert first == pytest.approx(1.02e-2, rel=0.03)
    assert exact <= 5.96e-3
    assert computed < 0.8 * first


def test_moving_front(folder):
    moving, fixed, finer = run(demo_moving_front, folder, "--cells", 20, "--viscosity", 0.003)
    assert moving < fixed / 4
    assert finer < fixed / 10


@needs_gmsh
def test_moving_channel(folder):
    before, after = run(demo_moving_channel, folder)
    assert after[0] == pytest.approx(before[0], rel=1e-13)
    assert after[1] == pytest.approx(before[1], rel=0.02)
    assert after[2] < before[2] / 3


def test_envelope(folder):
    assert 0.3 < run(demo_envelope, folder, "--cells", 24) < 0.9


@needs_gmsh
def test_the_heart_reaches_its_tolerance(folder):
    converged, least, gap = run(demo_adaptive, folder, "--tolerance", 5e-3)
    assert converged
    assert (least, gap) == pytest.approx((-0.1887, 0.169), abs=2e-3)


def test_polyhedron(folder):
    assert run(demo_polyhedron, folder, "--cells", 32) == pytest.approx(1, abs=0.04)


def test_keller_segel_conserves_mass(folder):
    masses = run(demo_keller_segel, folder, "--refinements", 1, "--steps", 6)
    assert masses[0] == pytest.approx(100 * np.pi / 12, rel=0.05)  # The walls cut off a little.
    np.testing.assert_allclose(masses, masses[0], rtol=1e-12)


@needs_gmsh
def test_the_study_resumes(folder):
    first = run(study, folder, "--refinements", 0)
    if WORLD.rank == 0:
        (folder / "heart_0.json").unlink()
        (folder / "quartic_lshape_0_m2.json").write_text(
            json.dumps({"dofs": 1, "steps": 1, "error": 7})
        )
    second = run(study, folder, "--refinements", 0)
    assert second["heart_0"] == pytest.approx(first["heart_0"])
    assert second["quartic_lshape_0_m2"]["error"] == 7
    assert "7.00e+00" in (folder / "tables.md").read_text(encoding="utf-8")


@needs_meshio
def test_own_mesh(folder):
    with io.XDMFFile(WORLD, folder / "square.xdmf", "w") as file:
        file.write_mesh(square(32))
    WORLD.barrier()
    assert run(demo_own_mesh, folder, folder / "square.xdmf") == pytest.approx(-0.1856, rel=0.02)


PAPER = ("bent_square", "heart", "nonconvex_data", "nonconvex_lshape", "quartic_lshape")


@serial
def test_only_the_papers_demos_need_the_checkout():
    for path in Path(study.__file__).parent.glob("demo_*.py"):
        needs = re.search(r"^(from|import) (support|demo_)", path.read_text("utf-8"), re.MULTILINE)
        assert bool(needs) == (path.stem.removeprefix("demo_") in PAPER), path.name


@serial
@pytest.mark.parametrize(
    "path", sorted(Path(study.__file__).parent.glob("*.py")), ids=lambda p: p.stem
)
def test_help(path, capsys):
    with pytest.raises(SystemExit, match="0"):
        importlib.import_module(path.stem).main(["--help"])
    assert "--output" in capsys.readouterr().out
