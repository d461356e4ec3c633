"""Functions stay the same fields through a move, and keep their integrals if asked to."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from moves import PEAK, cube, function, integral, mild, moved, quadrilaterals, ring_of, tags_of

from dolfinx_sl_ma import MeshMover
from helpers import WORLD, coordinates, domain, everywhere, square
from support.monitors import gaussian

both_ways = pytest.mark.parametrize("conserve", [False, True])


def quadratic(x):
    return x[0] ** 2 - x[0] * x[1]


def linear(x):
    return np.array([1 + x[0], 2 + x[1]])


def bump(x):
    return np.exp(-((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2) / 0.15**2)


def assert_unchanged(fields, move, tolerance=1e-11):
    """Interpolate each (function, field) before and after the move, and compare."""
    for part, field in fields:
        part.interpolate(field)
    move()
    carried = [part.x.array.copy() for part, _ in fields]
    for part, field in fields:
        part.interpolate(field)
    for array, (part, _) in zip(carried, fields, strict=True):
        assert everywhere(array - part.x.array) < tolerance


@both_ways
def test_polynomials_of_a_space_stay_as_they_are(conserve):
    msh, scalar = domain("hole"), element("DG", "triangle", 2)
    both = mixed_element([element("P", "triangle", 1, shape=(2,)), scalar])
    spaces = ("P", 3), ("RT", 1), ("P", 1, (2, 2)), both
    u, flux, tensor, w = (fem.Function(fem.functionspace(msh, e)) for e in spaces)
    fields = [(u, quadratic), (flux, linear), (w.sub(0), linear), (w.sub(1), quadratic)]
    fields += [(tensor, lambda x: np.vstack([linear(x), -3 * linear(x)]))]
    assert_unchanged(fields, lambda: moved(msh, mild, u, flux, tensor, w, conserve=conserve))


@both_ways
@pytest.mark.parametrize("make", [lambda: quadrilaterals(6), lambda: cube(3)])
def test_other_cells(make, conserve):
    u = fem.Function(fem.functionspace(msh := make(), ("P", 2)))
    with MeshMover(msh, mild) as mover:
        for mover.monitor in (PEAK, mild):  # The second move begins on cells that are not affine.
            assert_unchanged([(u, quadratic)], lambda: mover.move(u, conserve=conserve))


def test_a_field_is_extended_beyond_a_curved_boundary():
    u = fem.Function(
        fem.functionspace(msh := ring_of(mesh.create_unit_square(WORLD, 5, 30)), ("P", 2))
    )
    with MeshMover(msh, PEAK) as mover:
        for mover.monitor in (PEAK, mild):
            assert_unchanged([(u, quadratic)], lambda: mover.move(u))


@both_ways
def test_a_jump_stays_where_no_node_moves(conserve):
    step = fem.Function(fem.functionspace(msh := square(6), ("DG", 1)))
    step.x.array[step.function_space.dofmap.list] = np.arange(len(step.x.array) // 3)[:, None]
    step.x.scatter_forward()
    before = step.x.array.copy()
    moved(msh, 1.0, step, conserve=conserve)
    assert everywhere(step.x.array - before) < 1e-11


def test_the_two_sides_of_a_slit_keep_their_own_values():
    side = function(msh := domain("slit"), ("DG", 0), lambda x: np.sign(x[1] - 0.5))
    u = fem.Function(fem.functionspace(msh, ("P", 1)))
    cells = u.function_space.dofmap.list
    u.x.array[cells] = side.x.array[side.function_space.dofmap.list]
    before = u.x.array.copy()
    moved(msh, gaussian((0.9, 0.8), 0.2, 5), u)
    x = u.function_space.tabulate_dof_coordinates()
    on_slit = np.isclose(x[:, 1], 0.5) & (x[:, 0] > 0.7)
    assert WORLD.allreduce(on_slit.sum()) > 4
    assert everywhere((u.x.array - before)[on_slit]) < 1e-9


@pytest.mark.parametrize(
    ("make", "space"),
    [
        (lambda: domain("L"), ("DG", 0)),
        (lambda: ring_of(mesh.create_unit_square(WORLD, 5, 30)), ("P", 1)),
        (lambda: quadrilaterals(8), ("DG", 1)),
        (lambda: cube(3), ("P", 1)),
    ],
)
def test_integrals_are_kept(make, space):
    fields = bump, lambda x: 1e-30 * np.sin(9 * x[0]), lambda x: 0 * x[0]
    msh = make()
    functions = [function(msh, space, field) for field in fields]
    before = [integral(f * ufl.dx) for f in functions]
    with MeshMover(msh, PEAK) as mover:
        for mover.monitor in (PEAK, mild):
            mover.move(*functions, conserve=True)
    np.testing.assert_allclose([integral(f * ufl.dx) for f in functions], before, rtol=1e-11)


def test_integrals_are_kept_in_single_precision():
    u = function(msh := square(8, dtype=np.float32), ("P", 1), bump)
    mass = fem.form(u * ufl.dx, dtype=np.float32)
    before = WORLD.allreduce(fem.assemble_scalar(mass))
    moved(msh, PEAK, u, conserve=True)
    assert WORLD.allreduce(fem.assemble_scalar(mass)) == pytest.approx(before, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("space", [("P", 1), ("DG", 1), ("P", 2)], ids=str)
def test_a_bump_outlasts_forty_moves(space):
    u, centre = function(msh := square(32), space, bump), np.zeros(2)
    before = integral(u * ufl.dx)
    with MeshMover(msh, gaussian(centre, 0.15, 10)) as mover:
        for angle in np.linspace(0, 2 * np.pi, 40):
            centre[:] = 0.5 + 0.25 * np.cos(angle), 0.5 + 0.25 * np.sin(angle)
            mover.move(u, conserve=True)
    assert integral(u * ufl.dx) == pytest.approx(before, rel=1e-11)
    assert everywhere(u.x.array) == pytest.approx(1, rel=0.07)


def test_a_linear_field_stays_exact_at_a_curved_boundary_and_others_stay_in_range():
    msh, centre = ring_of(mesh.create_unit_square(WORLD, 5, 30)), np.zeros(2)
    plane = function(msh, ("P", 1), lambda x: x[0] + 2 * x[1])
    wall = function(msh, ("P", 1), lambda x: np.round(1 - np.hypot(x[0], x[1]), 12))
    with MeshMover(msh, gaussian(centre, 0.3, 10)) as mover:
        for angle in np.arange(5):
            centre[:] = np.cos(angle), np.sin(angle)
            mover.move(plane, wall)
    assert everywhere(plane.x.array - coordinates(plane).T @ [1, 2, 0]) < 1e-11
    assert everywhere(np.minimum(wall.x.array, 0)) == 0


@both_ways
@pytest.mark.parametrize("degree", [0, 1])
def test_nothing_leaks_across_a_curved_interface(degree, conserve):
    msh, centre = mesh.create_unit_square(WORLD, 6, 40), np.zeros(2)
    tags = tags_of(msh, 2, lambda x: x[0] > 0.5)
    u = fem.Function(fem.functionspace(ring_of(msh), ("DG", degree)))
    u.x.array[u.function_space.dofmap.list] = 1000.0 ** tags.values[:, None]
    before, parts = u.x.array.copy(), ufl.dx(domain=msh, subdomain_data=tags)
    masses = [integral(u * parts(value)) for value in (0, 1)]
    with MeshMover(msh, gaussian(centre, 0.3, 10), tags=tags) as mover:
        for angle in np.arange(3):
            centre[:] = 0.75 * np.cos(angle), 0.75 * np.sin(angle)
            mover.move(u, conserve=conserve)
    # The regions' areas change a little, and to keep an integral makes up for that.
    assert everywhere(u.x.array / before - 1) < (0.03 if conserve else 1e-12)
    if conserve:
        assert [integral(u * parts(value)) for value in (0, 1)] == pytest.approx(masses, rel=1e-11)
