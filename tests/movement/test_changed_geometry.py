"""If the user changes the geometry between moves, that is the new domain."""

import numpy as np
import pytest
from dolfinx import mesh
from moves import PEAK, cube, function, moved, quadrilaterals, ring_of

from dolfinx_sl_ma import MeshMover
from helpers import WORLD, coordinates, domain, everywhere, square
from support.monitors import gaussian
from support.moved_meshes import FirstMesh

CHANGES = {
    "squashed": lambda x: x * [1, 0.05, 1],
    "shifted": lambda x: np.add(x, [20, 0, 0]),
    "turned": lambda x: x @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    "mirrored": lambda x: x * [-1, 1, 1],
    "wavy": lambda x: x * (1 + np.outer(0.2 * np.sin(3 * x[:, 0]), [0, 1, 0])),
}


def linear(x):
    return 1 + 2 * x[0] - x[1]


@pytest.mark.parametrize("make", [lambda: square(12), lambda: quadrilaterals(12), lambda: cube(4)])
@pytest.mark.parametrize("change", CHANGES)
def test_the_domain_and_the_fields_are_the_new_ones(make, change):
    x = (msh := make()).geometry.x
    with MeshMover(msh, gaussian((0.35, 0.6), 0.3, 4)) as mover:
        mover.move()
        x[:] = CHANGES[change](x)
        changed, u = FirstMesh(msh), function(msh, ("P", 1), linear)
        mover.monitor = 1.0
        mover.move(u)
    assert changed.flipped() == 0
    assert changed.drift() < 0.15
    assert everywhere(u.x.array - linear(coordinates(u))) < 1e-10
    assert mover.report.spread_after < (
        0.4 * mover.report.spread_before if change == "wavy" else 1e-9
    )


def test_a_free_surface_does_not_crowd_the_nodes_anew_at_each_move():
    first = FirstMesh(msh := square(12))
    x = msh.geometry.x
    with MeshMover(msh, PEAK) as mover:
        for _ in range(10):
            mover.move()
            x[:, 1] *= 1 + 0.02 * np.sin(3 * x[:, 0])
        mover.move()
    assert first.spread(PEAK) < 0.08


def test_a_part_of_the_boundary_that_is_untouched_does_not_wear_away():
    """Two arches, of which one is deformed at each move."""
    whole = mesh.create_unit_square(WORLD, 5, 45)
    cells = mesh.locate_entities(whole, 2, lambda x: abs(x[1] - 0.5) > 0.02)
    msh = ring_of(mesh.create_submesh(whole, 2, cells)[0])
    x, centre, first = msh.geometry.x, np.zeros(2), FirstMesh(msh)
    is_deformed = (x[:, 1] < -x[:, 0]) & (x[:, 0] < 1e-9)
    with MeshMover(msh, gaussian(centre, 0.3, 5)) as mover:
        for angle in np.linspace(0, 2, 12):
            centre[:] = 0.75 * np.cos(angle), 0.75 * np.sin(angle)
            mover.move()
            x[is_deformed] *= 1.001
    radii = np.hypot(*x[~is_deformed & np.isclose(np.hypot(*first.x[:, :2].T), 1), :2].T)
    assert everywhere(1 - radii) <= 1 - np.cos(0.75 * np.pi / 45) + 1e-12


@pytest.mark.parametrize("has_moved", [False, True])
def test_a_mesh_that_is_set_up_anew_is_a_first_mesh(has_moved):
    first = (x := (msh := domain("L")).geometry.x).copy()
    with MeshMover(msh, PEAK) as mover:
        if has_moved:
            mover.move()
        x[:] = given = 2 * first if has_moved else first**1.3
        mover.move()
    (expected := domain("L")).geometry.x[:] = given
    moved(expected, PEAK)
    assert everywhere(x - expected.geometry.x) == 0


def test_fixed_nodes_stay_where_the_user_has_put_them():
    x = (msh := square(10)).geometry.x
    is_fixed = np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 1e-9
    with MeshMover(msh, PEAK, fixed=lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9) as mover:
        mover.move()
        x[is_fixed, 0] += 0.005
        for mover.monitor in (PEAK, 1.0):
            mover.move()
            assert everywhere(x[is_fixed, 0] - 0.505) < 1e-15


@pytest.mark.parametrize("rough", [False, True])
def test_a_curved_wall_that_meets_a_free_surface_does_not_wear_away(rough):
    """Three quarters of a ring, with one of its two straight ends as the surface."""
    first = FirstMesh(msh := ring_of(mesh.create_unit_square(WORLD, 6, 45)))
    x, centre = msh.geometry.x, np.zeros(2)
    on_wall = np.isclose(np.hypot(x[:, 0], x[:, 1]), 1)
    on_surface = (x[:, 1] == 0) & (x[:, 0] > 0.51) & ~on_wall
    ripple = np.cos(37 * first.x[:, 0]) if rough else np.sin(2 * np.pi * first.x[:, 0])
    with MeshMover(msh, gaussian(centre, 0.3, 5)) as mover:
        for step, angle in enumerate(np.linspace(0, 3, 20)):
            centre[:] = 0.75 * np.cos(angle), 0.75 * np.sin(angle)
            mover.move()
            x[on_surface, 1] += (-1) ** step * 1e-3 * ripple[on_surface]
            x[:, :2] += 1e-13 * np.sin(1e3 * first.x[:, :2])  # As from a solver for the shift.
    assert everywhere(1 - np.hypot(*x[on_wall, :2].T)) <= 1 - np.cos(0.75 * np.pi / 45) + 1e-10


def test_a_body_that_turns_while_it_deforms_keeps_a_good_mesh():
    x, (c, s) = (msh := square(12)).geometry.x, (np.cos(0.1), np.sin(0.1))
    x[:, :2] -= 0.5
    with MeshMover(msh, gaussian((0, 0), 0.2, 10)) as mover:
        mover.move()
        before = mover.report.spread_after
        for _ in range(10):
            x[:, :2] = (x[:, :2] + 1e-6 * x[:, 1::-1] ** 2) @ [[c, s], [-s, c]]
            mover.move()
            assert mover.report.spread_after < 1.1 * before
