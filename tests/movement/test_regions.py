"""Tagged regions keep their place and their shape, and fixed nodes stay."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from moves import PEAK, cube, function, integral, moved, quadrilaterals, tags_of

from dolfinx_sl_ma import MeshMover
from helpers import WORLD, everywhere, needs_gmsh, square
from support import gmsh_meshes, meshes
from support.monitors import gaussian
from support.moved_meshes import FirstMesh

MESHES = [lambda: square(12), lambda: quadrilaterals(12), lambda: cube(4)]
each_mesh = pytest.mark.parametrize(
    "make", MESHES, ids=["triangles", "quadrilaterals", "tetrahedra"]
)


def in_box(x):
    return (abs(x[0] - 0.5) < 0.25) & (x[1] > 0.25) & (x[1] < 0.75) & (x[2] < 0.5)


def inlet(x):
    return np.where(np.isclose(x[0], 0) & (abs(x[1] - 0.5) < 0.25) & (x[2] < 0.75), 7, -1)


def moments(measure, msh):
    """The size and the place of what a measure covers."""
    x = ufl.SpatialCoordinate(msh)
    return [integral(f * measure) for f in (1, x[0], x[1], x[0] * x[1])]


@each_mesh
def test_an_inlet_and_a_material_stay(make):
    d = (msh := make()).topology.dim
    facets, cells = tags_of(msh, d - 1, inlet), tags_of(msh, d, lambda x: 2 * in_box(x) - 1)
    measures = (
        ufl.ds(7, domain=msh, subdomain_data=facets),
        ufl.dx(1, domain=msh, subdomain_data=cells),
    )
    first, before = FirstMesh(msh), [moments(measure, msh) for measure in measures]
    inside = in_box(np.pad(first.corners().mean(axis=1), ((0, 0), (0, 3 - d))).T)
    spreads = [first.spread(PEAK, part) for part in (inside, ~inside)]
    moved(msh, PEAK, tags=[cells, None, facets])
    np.testing.assert_allclose([moments(measure, msh) for measure in measures], before, rtol=1e-13)
    assert first.flipped() == 0
    assert first.spread(PEAK, inside) < 0.6 * spreads[0]
    assert first.spread(PEAK, ~inside) < 0.6 * spreads[1]


def test_without_tags_they_would_not():
    facets = tags_of(msh := square(12), 1, inlet)
    moved(msh, PEAK)
    assert integral(1 * ufl.ds(7, domain=msh, subdomain_data=facets)) < 0.45


def test_tagged_facets_inside_stay_and_their_nodes_slide():
    x = (msh := square(12)).geometry.x
    plate = tags_of(
        msh, 1, lambda x: np.where(np.isclose(x[1], 0.5) & (abs(x[0] - 0.5) < 0.25), 1, -1)
    )
    first, on_it = x.copy(), np.isclose(x[:, 1], 0.5) & (abs(x[:, 0] - 0.5) < 0.26)
    moved(msh, PEAK, tags=plate)
    assert everywhere((x - first)[on_it, 1]) < 1e-15
    assert everywhere((x - first)[on_it & (abs(first[:, 0] - 0.5) > 0.24)]) == 0
    assert everywhere((x - first)[on_it, 0]) > 0.1 / 12


def test_a_value_for_all_other_facets_holds_nothing():
    moved(expected := square(12), PEAK, tags=tags_of(expected, 1, inlet))
    moved(msh := square(12), PEAK, tags=tags_of(msh, 1, lambda x: np.maximum(inlet(x), 0)))
    assert everywhere(msh.geometry.x - expected.geometry.x) == 0


def test_tags_that_only_their_owners_know():
    moved(expected := square(12), PEAK, tags=tags_of(expected, 2, in_box))
    tags = tags_of(msh := square(12), 2, in_box)
    owned = tags.indices < msh.topology.index_map(2).size_local
    moved(msh, PEAK, tags=mesh.meshtags(msh, 2, tags.indices[owned], tags.values[owned]))
    assert everywhere(msh.geometry.x - expected.geometry.x) == 0


@pytest.mark.parametrize("dim", [0, 1])
def test_tagged_vertices_and_edges_of_a_solid_stay(dim):
    def on_wire(x):
        return np.isclose(x[0], 0.5) & np.isclose(x[1], 0.5)

    first = (x := (msh := cube(4)).geometry.x).copy()
    moved(msh, PEAK, tags=tags_of(msh, dim, lambda x: 2 * on_wire(x) - 1))
    assert everywhere((x - first)[on_wire(first.T)]) == 0 < everywhere(x - first)


@needs_gmsh
@pytest.mark.parametrize(("radius", "sides"), [(0.2, 42), (0.1, 21)])
def test_a_round_inclusion_keeps_its_area_through_many_moves(radius, sides):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    circle = gmsh_meshes.regular_polygon((0.5, 0.5), radius, sides)
    msh = meshes.distribute(lambda: gmsh_meshes.triangles_with_inclusion(corners, circle, 0.04))
    tags = tags_of(msh, 2, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < radius)
    area, centre = 1 * ufl.dx(1, domain=msh, subdomain_data=tags), np.zeros(2)
    first, before = FirstMesh(msh), integral(area)
    with MeshMover(msh, gaussian(centre, 0.12, 15), tags=tags) as mover:
        for centre[:] in circle[:: sides // 5]:
            mover.move()
            assert integral(area) == pytest.approx(before, rel=0.015)
            assert mover.report.spread_after < mover.report.spread_before
            assert first.flipped() == 0


@each_mesh
@pytest.mark.parametrize(
    "fixed",
    [lambda x: np.isclose(x[0] % 1, 0), lambda x: np.isclose(x[0], 0.5), lambda x: x[1] < 0.3],
    ids=["periodic sides", "a line across", "a part"],
)
def test_fixed_nodes_stay(make, fixed):
    first = FirstMesh(msh := make())
    report = moved(msh, PEAK, fixed=fixed)
    assert everywhere((msh.geometry.x - first.x)[fixed(first.x.T)]) == 0
    assert first.flipped() == 0
    assert report.spread_after < 0.8 * report.spread_before


def test_all_nodes_may_be_fixed():
    first = (msh := square(4)).geometry.x.copy()
    assert moved(msh, PEAK, fixed=lambda x: True).converged
    assert everywhere(msh.geometry.x - first) == 0


@pytest.mark.parametrize("form", ["callable", "DG0"])
def test_a_monitor_that_jumps_only_between_materials_moves_nothing(form):
    def monitor(x):
        return 1.0 + 9 * in_box(x)

    first = (msh := square(8)).geometry.x.copy()
    data = monitor if form == "callable" else function(msh, ("DG", 0), monitor)
    moved(msh, data, tags=tags_of(msh, 2, in_box))
    assert everywhere(msh.geometry.x - first) < 1e-9


def test_a_region_may_span_all_ranks():
    """Stripes, which each rank sees as several parts."""
    first = FirstMesh(msh := mesh.create_unit_square(WORLD, 24, 6))
    stripes = np.floor(3 * first.corners().mean(axis=1)[:, 1])
    moved(msh, lambda x: 1 + 5 * x[0], tags=tags_of(msh, 2, lambda x: np.floor(3 * x[1]) % 2))
    assert max(first.spread(lambda x: 1 + 5 * x[0], stripes == k) for k in range(3)) < 0.03
