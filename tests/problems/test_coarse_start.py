"""A large problem starts from a coarser mesh, in fewer steps and at no loss of accuracy."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import graph, mesh

from dolfinx_sl_ma._mesh.decimation import Decimation
from dolfinx_sl_ma._mesh.metric import local_axes
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._schemes.moments import coarse_start
from helpers import (
    SMOOTH,
    WORLD,
    from_arrays,
    grid,
    p1,
    parallel,
    random_delaunay,
    slit,
    solved,
    square,
)
from support.measures import interpolation_error, max_error
from support.rough_problems import peak
from support.standard import kink


def stretched():
    points, cells = grid(60, jitter=0.2)
    return points**2 * (1, 1e-3), cells


MESHES = {
    "slit": lambda: slit(60, jitter=0.2),
    "hole": lambda: grid(60, lambda x: np.abs(x - 0.5).max(axis=0) > 0.17),
    "random": lambda: random_delaunay(60),
    "graded and stretched": stretched,
}


@pytest.mark.parametrize("name", MESHES)
def test_the_coarse_mesh_fills_the_domain_and_carries_planes(name):
    nodes = Nodes(p1(from_arrays(*MESHES[name]())).function_space)
    decimation = Decimation(nodes, local_axes(nodes)[1])
    coarse = decimation.coarse
    assert coarse.num_global < nodes.num_global / 3
    assert coarse.boundary.sum() == nodes.boundary.sum()
    # The sizes have no signs, so a cell that had flipped would add to the sum.
    assert coarse.cell_sizes.sum() == pytest.approx(nodes.cell_sizes.sum(), rel=1e-12)
    x = decimation.interpolated(coarse.x[: coarse.num_owned])
    np.testing.assert_allclose(x, nodes.x[: nodes.num_owned], rtol=0, atol=1e-12)


@pytest.fixture
def both(monkeypatch):
    """Solve without a coarse start and with one, on a mesh that is really too small for it."""

    def solve(msh, **data):
        without = solved(msh, **data)
        for name in ("_MIN_NODES", "_MIN_NODES_IF_ELLIPTIC"):
            monkeypatch.setattr(coarse_start, name, msh.topology.index_map(0).size_global)
        return without, solved(msh, **data)

    return solve


@pytest.mark.parametrize("exact", [kink(1.1).u, lambda x: np.exp(2 * x[0] + 0.7 * x[1])])
def test_fewer_steps_and_the_same_error(both, exact):
    (_, before), (u, after) = both(square(80), det=0, g=exact)
    assert after.newton_iterations < 0.8 * before.newton_iterations
    assert max_error(u, exact) < 1.2 * interpolation_error(u, exact)


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_an_elliptic_problem_has_the_same_solution_in_fewer_steps(both, jitter):
    msh = from_arrays(*slit(80, jitter=jitter))
    (old, before), (new, after) = both(msh, det=SMOOTH.det, g=SMOOTH.u)
    assert after.newton_iterations < before.newton_iterations
    if jitter:  # A few nodes have bundles, which depend on the way to the solution.
        assert max_error(new, SMOOTH.u) == pytest.approx(max_error(old, SMOOTH.u), rel=0.05)
    else:
        np.testing.assert_allclose(new.x.array, old.x.array, rtol=1e-7)


def test_a_sharp_source_has_the_same_error(both):
    exact, arguments = peak((0.5, 0.5), width=0.1)
    msh = from_arrays(*grid(160, jitter=0.2))
    (old, before), (new, after) = both(msh, g=exact, **arguments)
    assert after.newton_iterations < before.newton_iterations
    assert max_error(new, exact) == pytest.approx(max_error(old, exact), rel=0.01)


def test_a_gap_is_as_low_as_before(both):
    def g(x):
        return np.sin(5 * x[0] + 1) + np.cos(4 * x[1] - 2 * x[0])

    (old, _), (new, _) = both(from_arrays(*grid(80, jitter=0.2)), det=0, g=g)
    # Both lie above the convex envelope, so the lower is the better.
    assert WORLD.allreduce((new.x.array - old.x.array).mean()) / WORLD.size < 0.5 / 80**2


def radius(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5)


@pytest.mark.parametrize(
    "data",
    [
        {"det": 0, "g": 0, "obstacle": lambda x: -1.0 * (radius(x) < 0.03)},
        {"det": lambda x: np.maximum(radius(x) - 0.45, 0), "g": 0},
    ],
    ids=["a narrow dip", "a flat patch"],
)
def test_there_is_none_where_it_would_lose_accuracy(both, data):
    (old, _), (new, _) = both(square(60), **data)
    np.testing.assert_array_equal(new.x.array, old.x.array)


@parallel
@pytest.mark.parametrize("det", [0, 1])
def test_a_rank_without_cells(both, det):
    def to_the_last_rank(*_):
        ranks = graph.adjacencylist(np.full((len(cells), 1), WORLD.size - 1, np.int32))
        return getattr(ranks, "_cpp_object", ranks)

    points, cells = (a[: None if WORLD.rank == 0 else 0] for a in grid(60))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    msh = mesh.create_mesh(WORLD, cells=cells, x=points, e=element, partitioner=to_the_last_rank)

    def exact(x):
        return (x[0] ** 2 + det * x[1] ** 2) / 2

    (_, before), (u, after) = both(msh, det=det, g=exact)
    assert after.newton_iterations < before.newton_iterations
    assert max_error(u, exact) < 1.2 * interpolation_error(u, exact)


@parallel
def test_the_halo_of_many_ranks_gives_the_same_result(monkeypatch):
    msh, data = (
        from_arrays(*slit(40, jitter=0.2)),
        {"det": 0, "g": lambda x: np.exp(x[0] + x[1] / 3)},
    )
    whole = solved(msh, **data)[0]
    monkeypatch.setattr("dolfinx_sl_ma._schemes.moments.lines._MANY_RANKS", 2)
    np.testing.assert_allclose(solved(msh, **data)[0].x.array, whole.x.array, atol=1e-5)


def test_a_strip_is_too_thin_for_it(both):
    points, cells = grid(60, lambda x: x[1] < 0.04)
    (old, _), (new, _) = both(from_arrays(points, cells), det=0, g=lambda x: x[0] ** 2)
    assert WORLD.allreduce(np.abs(new.x.array - old.x.array).sum()) < 1e-6
