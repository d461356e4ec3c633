"""Meshes of every kind, in any units."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.spatial.transform import Rotation

from helpers import (
    DIRECT,
    DOMAINS,
    SCHEMES,
    SELF,
    SMOOTH,
    WORLD,
    difference,
    from_arrays,
    grid,
    solved,
    square,
    wavy,
    with_curved_edges,
)
from support.measures import max_error


def f(x):
    return 5 * np.maximum(x[0] + x[1] - 0.9, 0)


@pytest.mark.parametrize("name", ["L", "notch"])
@pytest.mark.parametrize("source", [f, lambda x: 0 * x[0]])
@pytest.mark.parametrize(
    ("length", "shift", "size", "level"),
    [(1e-6, 0, 1, 0), (1, 5e6, 1, 0), (1, 0, 1e-10, 0), (1e3, -5e6, 1e9, 0), (1, 0, 1, 1e5)],
)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_units_do_not_matter(scheme, name, source, length, shift, size, level):
    points, cells = DOMAINS[name]()
    expected, _ = solved(from_arrays(points, cells, SELF), f=source, g=wavy, scheme=scheme)
    u, _ = solved(
        from_arrays(length * points + shift, cells),
        f=lambda x: source((x - shift) / length) * size / length**2,
        g=lambda x: size * wavy((x - shift) / length) + level,
        scheme=scheme,
    )
    u.x.array[:] = (u.x.array - level) / size
    assert difference(u, expected) < 1e-5


@pytest.mark.parametrize("kind", ["mixed orientation", "three coordinates", "upright", "float32"])
def test_equivalent_meshes(kind):
    points, cells = DOMAINS["hole"]()
    expected, _ = solved(from_arrays(points, cells, SELF), f=f, g=wavy)
    axes = [0, 2, 1] if kind == "upright" else [0, 1, 2]
    if kind == "mixed orientation":
        cells[::3] = cells[::3, ::-1]
    elif kind == "float32":
        points = points.astype(np.float32)
    else:
        points = np.pad(points, ((0, 0), (0, 1)), constant_values=2.5)[:, axes]
    u, _ = solved(from_arrays(points, cells), f=lambda x: f(x[axes]), g=lambda x: wavy(x[axes]))
    assert difference(u, expected) < (1e-5 if kind == "float32" else 1e-6)


def test_a_tilted_plane():
    points, cells = grid(16, jitter=0.2)
    turn = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
    msh = from_arrays(points @ turn[:2], cells)
    data = {"det": lambda x: SMOOTH.det(turn @ x), "g": lambda x: SMOOTH.u(turn @ x)}
    assert max_error(solved(msh, high_order=True, **data)[0], data["g"]) < 1e-5


def test_float32_with_expressions():
    msh = square(12, dtype=np.float32)
    x = ufl.SpatialCoordinate(msh)
    u, _ = solved(msh, det=(1 + ufl.dot(x, x)) * ufl.exp(ufl.dot(x, x)), g=SMOOTH.u)
    assert difference(u, solved(square(12, SELF), det=SMOOTH.det, g=SMOOTH.u)[0]) < 1e-5


def test_second_order_geometry_means_the_polygon_of_its_vertices():
    points, cells = grid(8, jitter=0.2)
    curved = with_curved_edges(points, cells)
    y = ufl.SpatialCoordinate(curved)
    u, _ = solved(curved, f=1 + y[0], g=wavy)
    expected, _ = solved(from_arrays(points, cells, SELF), f=lambda x: 1 + x[0], g=wavy)
    assert difference(u, expected) < 1e-6


@pytest.mark.parametrize("mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_submesh(mode):
    def part(comm):
        msh = square(12, comm, ghost_mode=mode)
        cells = mesh.locate_entities(msh, 2, lambda x: (x[0] < 0.26) | (x[1] < 0.26))
        return mesh.create_submesh(msh, 2, cells)[0]

    u, whole = (solved(part(comm), f=f, g=wavy)[0] for comm in (WORLD, SELF))
    assert difference(u, whole) < 1e-6


def test_a_locally_refined_mesh():
    msh = square(8)
    for level in range(12):
        msh.topology.create_entities(1)
        near = mesh.locate_entities(msh, 1, lambda x, r=0.6 * 0.6**level: np.hypot(*x[:2]) < r)
        msh = mesh.refine(msh, near)[0]
    assert max_error(solved(msh, det=SMOOTH.det, g=SMOOTH.u)[0], SMOOTH.u) < 3e-2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_cells_that_span_twelve_orders_of_magnitude(scheme):
    points, cells = grid(40)
    radius = np.maximum(points.max(axis=1, keepdims=True), 1 / 40)
    msh = from_arrays(points / radius * 0.5 ** (40 - 40 * radius), cells)
    data = {"det": SMOOTH.det, "g": SMOOTH.u, "scheme": scheme}
    u, direct = (solved(msh, petsc_options=options, **data)[0] for options in ({}, DIRECT))
    error = max_error(u, SMOOTH.u)
    assert error < 0.15
    # The moment scheme's lines may differ at a few nodes.
    np.testing.assert_allclose(
        u.x.array, direct.x.array, atol=1e-6 if scheme == "frames" else error / 4
    )
