"""The recovered gradient and the corrected rises, on meshes with edges of very unequal length."""

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_sl_ma import TransportProblem
from dolfinx_sl_ma._equations.recovery import Recovery
from dolfinx_sl_ma._equations.wedges import Wedges
from dolfinx_sl_ma._mesh.nodes import Nodes
from helpers import WORLD, everywhere, from_arrays, p1, random_delaunay, square

HESSIAN = np.array([[2, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])


def short_edge(fraction, start=0.25, d=2):
    """A grid of 8 cells a side, where one diagonal has shrunk to a fraction of its length."""
    msh = square(8) if d == 2 else mesh.create_unit_cube(WORLD, 8, 8, 8)
    x = msh.geometry.x[:, :d]
    x[np.isclose(x, start).all(axis=1)] += (1 - fraction) / 8
    return msh


def thin_layers(*layers):
    """A grid of 8 layers of cells, of which those listed are 10,000 times thinner."""
    msh, widths = square(8), np.where(np.isin(np.arange(8), layers), 1e-4, 1)
    heights = np.append(0, widths.cumsum()) / widths.sum()
    msh.geometry.x[:, 1] = heights[np.rint(8 * msh.geometry.x[:, 1]).astype(int)]
    return msh


def graded(n, power):
    msh = square(n)
    msh.geometry.x[:] **= power
    return msh


MESHES = {
    "short edge": lambda: short_edge(1e-2),
    "very short edge": lambda: short_edge(1e-8),
    "short edge at a corner": lambda: short_edge(1e-4, start=7 / 8),
    "short edge in a cube": lambda: short_edge(1e-4, d=3),
    "random points": lambda: from_arrays(*random_delaunay(32)),
    "thin layer at the boundary": lambda: thin_layers(0),
    "thin layer near the boundary": lambda: thin_layers(1),
    "thin layers inside": lambda: thin_layers(3, 4, 5),
    "graded": lambda: graded(16, 3),
}


@pytest.fixture
def fitted(request):
    nodes = Nodes(p1(MESHES[request.param]()).function_space)
    recovery = Recovery(nodes)
    yield nodes, recovery
    recovery.destroy()


@pytest.mark.parametrize("fitted", MESHES, indirect=True)
def test_a_quadratic_is_recovered(fitted):
    nodes, recovery = fitted
    x, d = nodes.points[: nodes.num_owned], nodes.dimension
    gradient = x @ HESSIAN[:d, :d]
    u = (x * gradient).sum(axis=1) / 2
    assert np.abs(everywhere((recovery.gradient(u) - gradient).ravel())).max() < 1e-7

    wedges = Wedges(nodes, recovery)
    rises = wedges.rises(corrected=True) @ recovery.patch.gather(u)
    at_nodes = np.repeat(gradient[wedges.nodes], np.diff(wedges.starts), axis=0)
    error = rises - np.einsum("wea,wa->we", wedges.edges, at_nodes).ravel()
    assert np.abs(everywhere(error)).max() < 1e-7


@pytest.mark.parametrize(("start", "d"), [(0.25, 2), (7 / 8, 2), (0.25, 3)])
def test_errors_are_not_divided_by_the_length_of_a_short_edge(start, d):
    nodes, h = Nodes(p1(short_edge(1e-7, start, d)).function_space), 1 / 8
    recovery = Recovery(nodes)
    weights = recovery.derivative(np.ones((nodes.num_owned, d)))
    recovery.destroy()
    assert everywhere(abs(weights).sum(axis=1)).max() < 20 / h


def assert_maps_onto_itself(msh):
    with TransportProblem(p1(msh), source=1.0) as problem:
        problem.solve()
        T = problem.transport_map()
        assert problem.report.high_order
    error = T.x.array - T.function_space.tabulate_dof_coordinates()[:, :2].ravel()
    assert np.abs(everywhere(error)).max() < 1e-3


def test_the_identity_is_found_at_a_short_edge():
    assert_maps_onto_itself(short_edge(1e-2))


def test_the_boundary_rule_keeps_its_order_on_a_graded_mesh():
    assert_maps_onto_itself(graded(32, 3))
