"""`solve_adaptively` ends with its best result where it cannot go on, and refuses bad input."""

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem, solve_adaptively
from dolfinx_sl_ma._base import memory
from helpers import SMOOTH, WORLD, everywhere, p1, parallel, square
from support.measures import num_dofs, true_error


def pose(u, **arguments):
    return MongeAmpereProblem(u, det=SMOOTH.det, g=SMOOTH.u, **arguments)


def given_up(reason, msh, pose, **arguments):
    with pytest.warns(UserWarning, match=f"was not reached.*{reason}") as caught:
        result = solve_adaptively(msh, pose, **arguments)
    assert caught[-1].filename == __file__
    assert not result.converged
    assert everywhere(result.estimate.x.array) == min(step.estimate for step in result.history)
    return result


@pytest.mark.parametrize("max_nodes", [10, 81, 200, 2000.0])
def test_it_ends_at_max_nodes_and_uses_them(max_nodes):
    result = given_up("max_nodes", square(8), pose, tolerance=1e-12, max_nodes=max_nodes)
    assert max_nodes / 2 < max(step.nodes for step in result.history) <= max(max_nodes, 81)
    assert true_error(result.u, SMOOTH.u) < everywhere(result.estimate.x.array)


def test_it_ends_at_the_precision_of_u():
    def shifted(u):
        return MongeAmpereProblem(u, det=SMOOTH.det, g=lambda x: 1e3 + SMOOTH.u(x))

    result = given_up("precision", square(4, dtype=np.float32), shifted, tolerance=1e-6)
    assert num_dofs(result.u) < 5000


@pytest.mark.long
def test_it_ends_at_the_precision_of_the_mesh():
    def pose(u):
        return MongeAmpereProblem(u, det=0, g=lambda x: -((x[0] + x[1]) ** 0.05))

    assert num_dofs(given_up("precision", square(4), pose, tolerance=1e-2).u) < 30_000


def test_it_ends_at_the_limit_of_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: {"one machine": 4e6})
    assert len(given_up("memory", square(8), pose, tolerance=1e-6).history) > 1


def test_a_later_solve_that_fails_loses_nothing():
    def fails(u):
        return pose(u, petsc_options={"snes_max_it": 1 if num_dofs(u) > 81 else 50})

    assert num_dofs(given_up("snes_max_it", square(8), fails, tolerance=1e-3).u) == 81
    with pytest.raises(ConvergenceError):
        solve_adaptively(square(9), fails, tolerance=1e-3)


def test_a_snap_that_folds_the_mesh_loses_nothing():
    assert given_up(
        "snap moves", square(4), pose, tolerance=1e-3, snap=lambda x: 0.5 + 0 * x
    ).history


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"tolerance": 0}, ValueError, "positive"),
        ({"tolerance": np.nan}, ValueError, "positive"),
        ({"tolerance": "1e-3"}, TypeError, "must be a number"),
        ({"max_nodes": 0}, ValueError, "positive"),
        ({"max_nodes": None}, TypeError, "must be a number"),
        ({"pose": None}, TypeError, "pose must be a callable"),
        ({"pose": lambda u: None}, TypeError, "must return a MongeAmpereProblem"),
        ({"pose": lambda u: pose(p1(u.function_space.mesh))}, ValueError, "another unknown"),
        ({"snap": 1}, TypeError, "snap must be a callable"),
        ({"snap": lambda x: x[0]}, ValueError, "snap gave shape"),
        ({"snap": lambda x: np.nan * x}, ValueError, "not finite"),
        ({"callback": lambda result: 1 / WORLD.rank}, ZeroDivisionError, "division"),
        ({"msh": "square.msh"}, TypeError, "dolfinx.mesh.Mesh"),
    ],
)
def test_mistakes(arguments, kind, message):
    with pytest.raises(kind, match=message):
        solve_adaptively(**{"msh": square(4), "pose": pose, "tolerance": 1e-2} | arguments)


def test_quadrilaterals_are_refused():
    with pytest.raises(ValueError, match="only triangles"):
        solve_adaptively(square(4, cell_type=mesh.CellType.quadrilateral), pose, tolerance=1)


@parallel
def test_the_ranks_must_agree():
    with pytest.raises(ValueError, match="differ in tolerance"):
        solve_adaptively(square(4), pose, tolerance=1 + WORLD.rank)
