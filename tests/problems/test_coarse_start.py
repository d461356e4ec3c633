"""A large problem starts from a coarser mesh, in fewer steps and at no loss of accuracy."""

import numpy as np
import pytest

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
    mesh = Decimation(nodes, local_axes(nodes)[1])
    coarse = mesh.coarse
    assert coarse.num_global < nodes.num_global / 3
    assert coarse.boundary.sum() == nodes.boundary.sum()
    # The sizes have no signs, so a cell that had flipped would add to the sum.
    assert coarse.cell_sizes.sum() == pytest.approx(nodes.cell_sizes.sum(), rel=1e-12)
    x = mesh.interpolated(coarse.x[: coarse.num_owned])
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


@pytest.mark.parametrize("name", ["g", "obstacle"])
def test_gaps_and_obstacles_are_as_low_as_before(both, name):
    data = {name: lambda x: np.sin(5 * x[0] + 1) + np.cos(4 * x[1] - 2 * x[0])}
    (old, _), (new, _) = both(from_arrays(*grid(80, jitter=0.2)), det=0, **data)
    # Both lie above the convex envelope, so the lower is the better.
    assert WORLD.allreduce((new.x.array - old.x.array).mean()) / WORLD.size < 0.5 / 80**2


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
