"""Moved meshes are graded as asked and never tangled, and they keep their boundary."""

import gc
import tracemalloc
import weakref

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from moves import PEAK, cube, function, integral, mild, moved, quadrilaterals, ring_of

from dolfinx_sl_ma import MeshMover
from helpers import DOMAINS, SELF, WORLD, domain, everywhere, from_arrays, grid, needs_gmsh, square
from support import monitors, movement_cases
from support.measures import input_labels
from support.moved_meshes import FirstMesh


def assert_sound(first, stretch=60):
    assert first.flipped() == 0
    assert first.stretch() < stretch
    assert first.drift() < 0.15


@needs_gmsh
@pytest.mark.long
@pytest.mark.parametrize("name", movement_cases.NAMED)
def test_the_named_domains(name):
    make, monitor = movement_cases.NAMED[name]
    first = FirstMesh(msh := make())
    moved(msh, monitor)
    assert first.spread(monitor) < 0.1
    assert_sound(first)


@pytest.mark.parametrize(
    ("monitor", "released"),
    [(monitors.ring(), 0.213), (monitors.bell(), 0.101)],
    ids=["ring", "bell"],
)
def test_the_spread_and_its_report(monitor, released):
    first = FirstMesh(msh := square(20))
    before, report = first.spread(monitor), moved(msh, monitor)
    assert first.spread(monitor) < released
    expected = before, first.spread(monitor)
    assert (report.spread_before, report.spread_after) == pytest.approx(expected, rel=0.02)
    assert report.newton_iterations <= 20


MESHES = {name: lambda name=name: domain(name) for name in DOMAINS} | {
    "quadrilaterals": lambda: quadrilaterals(10),
    "bent quadrilaterals": lambda: ring_of(
        mesh.create_unit_square(WORLD, 5, 30, mesh.CellType.quadrilateral)
    ),
    "crossed": lambda: square(20, diagonal=mesh.DiagonalType.crossed),
    "ghosted": lambda: square(9, ghost_mode=mesh.GhostMode.shared_facet),
    "no ghost cells": lambda: square(9, ghost_mode=mesh.GhostMode.none),
    "single precision": lambda: ring_of(mesh.create_unit_square(WORLD, 5, 30, dtype=np.float32)),
    "strip": lambda: mesh.create_unit_square(WORLD, 8, 1),
    "two cells": lambda: square(1),
    "cube": lambda: cube(4),
    "bent cube": lambda: ring_of(mesh.create_unit_cube(WORLD, 2, 20, 3)),
}


@pytest.mark.parametrize("name", MESHES)
def test_any_mesh_moves_and_a_constant_monitor_brings_it_back(name):
    first = FirstMesh(msh := MESHES[name]())
    with MeshMover(msh, 2.0) as mover:
        mover.move()
        assert everywhere(msh.geometry.x - first.x) == 0
        mover.monitor = PEAK
        mover.move()
        assert_sound(first)
        # Cells cannot pass from one island to another.
        gain = {"two cells": 1.001, "islands": 0.9, "touching": 0.9}.get(name, 0.5)
        assert mover.report.spread_after < gain * mover.report.spread_before
        assert mover.report.spread_after == pytest.approx(
            first.spread(PEAK), abs=0.005 + 0.05 * first.spread(PEAK)
        )
        mover.monitor = fem.Constant(msh, msh.geometry.x.dtype.type(3))
        mover.move()
    assert everywhere(msh.geometry.x - first.x) < 1e-15


@needs_gmsh
@pytest.mark.long
@pytest.mark.parametrize(("d", "seed"), [*((2, seed) for seed in range(20)), (3, 0), (3, 1)])
def test_random_domains_and_monitors(d, seed):
    msh, monitor = movement_cases.random_case(seed, d)
    first, report = FirstMesh(msh), moved(msh, monitor)
    assert first.flipped() == 0
    assert first.drift() < (0.15 if d == 2 else 0.25)
    assert report.spread_after <= report.spread_before


def test_no_cell_swallows_a_peak():
    """A sum of squared logarithms would let one do so, for the good of all the others."""
    report = moved(square(16), monitors.gaussian((0.6, 0.45), 0.07, 100))
    assert report.spread_after < 0.2


def test_a_front_draws_cells_that_lie_along_it():
    """Cells that are free to turn crowd into folds, in which long ones cross the front."""

    def distance(x):
        return (0.8 * x[0] + 0.6 * x[1] - place) / 0.004

    msh = square(32)
    with MeshMover(msh, lambda x: 1 + 40 / np.cosh(distance(x) / 2)) as mover:
        for place in np.linspace(0.5, 0.7, 20):  # noqa: B007
            mover.move()
    u = function(msh, ("P", 1), lambda x: np.tanh(distance(x)))
    error = u - ufl.tanh(distance(ufl.SpatialCoordinate(msh)))
    assert integral(error**2 * ufl.dx(degree=8)) ** 0.5 < 0.005  # With folds it is 0.01.


def test_a_thin_layer_may_stretch_cells_as_much_as_it_needs():
    first = FirstMesh(msh := quadrilaterals(12))
    report = moved(msh, lambda x: 1 + 400 * np.exp(-x[1] / 0.004))
    assert report.spread_after < 0.2
    assert first.stretch() > 100


def test_corners_stay_and_so_does_the_foot_of_a_ramp():
    x = (msh := square(20)).geometry.x
    x[:, 1] += (1 - x[:, 1]) * 0.1 * np.maximum(x[:, 0] - 0.5, 0)
    first = FirstMesh(msh)
    moved(msh, PEAK)
    assert first.drift() < 1e-12
    assert everywhere((x - first.x)[np.isin(first.x[:, 0], (0, 1)) & (first.x[:, 1] == 1)]) == 0
    assert everywhere((x - first.x)[first.x[:, 1] == 0]) > 0.01


def test_a_slight_dent_holds_no_node_back():
    x = (msh := square(10)).geometry.x
    x[np.hypot(x[:, 0] - 0.5, x[:, 1]) < 1e-9, 1] += 2e-4
    quantiles = (np.sqrt(1 + 35 * x[:, 0]) - 1) / 5
    moved(msh, lambda x: 1 + 5 * x[0])
    assert everywhere(x[:, 0] - quantiles) < 0.005


def test_thin_cells_on_a_curved_wall_do_not_stall_the_rest():
    msh = mesh.create_unit_square(WORLD, 16, 48)
    msh.geometry.x[:, 0] = (1.5 ** (16 * msh.geometry.x[:, 0]) - 1) / (1.5**16 - 1)
    first = FirstMesh(ring_of(msh))
    report = moved(msh, PEAK)
    assert_sound(first)
    assert report.spread_after < 0.2 * report.spread_before


def test_forms_of_the_monitor():
    moved(expected := square(8), mild)
    forms = {
        lambda msh: function(msh, ("P", 2), mild): 1e-9,
        lambda msh: function(square(3), ("P", 2), mild): 1e-9,
        lambda msh: function(quadrilaterals(3, comm=SELF), ("DG", 2), mild): 1e-9,
        lambda msh: 2 * function(msh, ("P", 2), mild): 2e-3,
        lambda msh: fem.Constant(msh, 3.0) * mild(ufl.SpatialCoordinate(msh)): 1e-9,
    }
    for form, bound in forms.items():
        moved(msh := square(8), form(msh))
        assert everywhere(msh.geometry.x - expected.geometry.x) < bound


def test_a_function_as_monitor_on_a_domain_with_bends():
    """Moved cells then reach beyond the mesh that the function lives on."""
    first = FirstMesh(msh := ring_of(mesh.create_unit_square(WORLD, 8, 50)))
    moved(msh, function(msh, ("P", 1), PEAK))
    assert first.spread(PEAK) < 0.12
    assert_sound(first)


@pytest.mark.parametrize("in_ufl", [False, True])
def test_the_monitor_is_read_in_the_plane_of_the_mesh(in_ufl):
    def formula(x):
        return 1 + 5 * x[0] * x[2]

    points, cells = grid(12)
    x = (msh := from_arrays(np.c_[points, np.ones(len(points))], cells)).geometry.x
    exact = np.c_[(np.sqrt(1 + 35 * x[:, 0]) - 1) / 5, x[:, 1:]]
    with MeshMover(msh, formula(ufl.SpatialCoordinate(msh)) if in_ufl else formula) as mover:
        mover.move()
        assert mover.displacement().ufl_shape == (3,)
    assert everywhere(x - exact) < 0.002


@pytest.mark.parametrize(("scale", "shift", "factor"), [(1e-9, 0, 1e200), (1e3, 5e6, 1e-200)])
def test_units_do_not_matter(scale, shift, factor):
    moved(expected := domain("hole"), PEAK)
    x = (msh := domain("hole")).geometry.x
    x[:, :2] = shift + scale * x[:, :2]
    moved(msh, lambda x: factor * PEAK((x - shift) / scale))
    assert everywhere((x[:, :2] - shift) / scale - expected.geometry.x[:, :2]) < 1e-6


def test_the_ranks_do_not_matter():
    """Only their preconditioners differ."""
    nodes = []
    for comm in (SELF, WORLD):
        moved(msh := domain("cusp", comm), PEAK, petsc_options={"ksp_rtol": 1e-12})
        u = fem.Function(fem.functionspace(msh, ("P", 1)))
        nodes.append((input_labels(u), u.function_space.tabulate_dof_coordinates()))
    (all_labels, whole), (labels, part) = nodes
    assert everywhere(part - whole[np.argsort(all_labels)][labels]) < 1e-7


def test_moves_do_not_add_up_and_later_ones_are_quick():
    msh, centre = square(12), np.array([0.4, 0.5])
    with MeshMover(msh, monitors.ring(9, 20, 0, centre)) as mover:
        mover.move()
        for _ in range(20):
            centre += 0.005
            mover.move()
        assert mover.report.newton_iterations <= 2
    moved(fresh := square(12), monitors.ring(9, 20, 0, centre))
    assert everywhere(msh.geometry.x - fresh.geometry.x) < 0.05 / 12


@needs_gmsh
@pytest.mark.long
def test_a_peak_that_circles_a_cylinder_does_not_wind_the_mesh_up():
    centre, spreads = np.zeros(2), []
    with MeshMover(movement_cases.channel(0.06), monitors.gaussian(centre, 0.15, 16)) as mover:
        for angle in np.arange(0, 13, 0.15):
            centre[:] = 0.5 + 0.33 * np.cos(angle), 0.5 + 0.33 * np.sin(angle)
            mover.move()
            spreads.append(mover.report.spread_after)
    assert max(spreads) < 0.25  # Without fresh starts it is 0.37.


def test_a_mesh_whose_cells_have_not_turned_lets_them_when_they_must():
    with MeshMover(domain("L"), lambda x: 1 + 1e-3 * x[0]) as mover:
        for height in np.linspace(1, 10, 10):
            mover.monitor = monitors.gaussian((0.75, 0.25), 0.2, height + 1e-3)
            mover.move()
    assert mover.report.spread_after < 1.1 * moved(domain("L"), mover.monitor).spread_after


@pytest.mark.parametrize("make", [lambda: domain("L"), lambda: cube(3), lambda: quadrilaterals(5)])
def test_the_displacement(make):
    d = (msh := make()).geometry.dim
    element = basix.ufl.element("P", msh.basix_cell(), 1, shape=(d,))
    with MeshMover(msh, mild) as mover:
        assert everywhere(mover.displacement().x.array) == 0
        for mover.monitor in (mild, PEAK):
            before = function(msh, element, lambda x: x[:d])
            mover.move()
            after, shift = function(msh, element, lambda x: x[:d]), mover.displacement()
            assert everywhere(shift.x.array) > 0.05
            assert everywhere(after.x.array - before.x.array - shift.x.array) < 1e-14


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "redundant"},
        {"ksp_type": "gmres"},
        {"ksp_type": "bcgs", "pc_type": "bjacobi"},
        {"pc_type": "bjacobi"},
        {"pc_type": "gamg"},
        {"ksp_rtol": 1e-8, "snes_rtol": 1e-6, "snes_linesearch_type": "bt"},
    ],
    ids=str,
)
def test_other_linear_solvers(options):
    assert moved(square(20), monitors.bell(), petsc_options=options).spread_after < 0.11


def test_a_dropped_mover_is_freed():
    mover = MeshMover(msh := square(6), mild)
    mover.move(function(msh, ("P", 1), mild), conserve=True)
    parts = [weakref.ref(part) for part in (mover, mover._solver, mover._parts)]
    del mover
    gc.collect()
    assert [part() for part in parts] == [None] * 3


@pytest.mark.long
def test_a_thin_shell_on_cubes_takes_little_memory():
    moved(cube(2), mild)  # Loads the kernels.
    tracemalloc.start()
    try:
        report = moved(cube(10), monitors.ring(centre=(0.5, 0.5, 0.5)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert report.spread_after < 0.4 * report.spread_before
