"""Multigrid on aggregates of nodes, and the matrices behind it."""

import numpy as np
import pytest
from scipy.sparse import random_array

from dolfinx_sl_ma import MongeAmpereProblem
from dolfinx_sl_ma._mesh.halo import Patch
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._mesh.proximity import spatial_order
from dolfinx_sl_ma._schemes.moments import subdomain
from dolfinx_sl_ma._solver import coarsening
from dolfinx_sl_ma._solver.matrix import create_matrix, empty_matrix, fill_matrix
from dolfinx_sl_ma._solver.system import Aggregates
from helpers import SMOOTH, WORLD, p1, parallel, serial, solved, square

DATA = {"det": SMOOTH.det, "g": SMOOTH.u}


@pytest.fixture
def random_rows():
    """The nodes of a mesh, a patch that holds them all, and rows with unsorted columns."""
    nodes = Nodes(p1(square(40)).function_space)
    patch = Patch(nodes, np.full(nodes.num_owned, 2.0))
    shape = nodes.num_owned, len(patch.points)
    rows = random_array(shape, density=0.01, format="csr", random_state=WORLD.rank)
    yield nodes, patch, rows[:, ::-1][:, np.random.default_rng(0).permutation(shape[1])]
    patch.destroy()


def product(matrix, owned):
    x, y = matrix.createVecs()
    x.array[:] = owned
    matrix.mult(x, y)
    result = y.array.copy()
    for item in (x, y, matrix):
        item.destroy()
    return result


def test_both_ways_to_a_matrix_agree_with_its_rows(random_rows):
    nodes, patch, rows = random_rows
    x, filled = np.sin(nodes.global_index[: nodes.num_owned]), empty_matrix(WORLD, nodes.num_owned)
    fill_matrix(filled, rows, patch)
    for matrix in (filled, create_matrix(WORLD, rows, patch)):
        np.testing.assert_allclose(product(matrix, x), rows @ patch.gather(x), atol=1e-12)


def test_each_level_is_the_galerkin_projection_of_the_one_above(random_rows, monkeypatch):
    monkeypatch.setattr(coarsening, "_MAX_COARSEST", 1)
    nodes, columns, rows = random_rows
    members = nodes.interior[spatial_order(nodes.points[nodes.interior])]
    levels = coarsening.coarse_levels(WORLD, columns, Aggregates(members, np.ones(len(members))))
    assert len(levels) == 3
    assert levels[-1].ranges[-1] == WORLD.size
    for level in levels:
        x, sums = np.sin(level.global_index), level.project(rows)
        above = product(create_matrix(WORLD, rows, columns), level.membership @ x)
        np.testing.assert_allclose(sums @ x, (level.membership.T @ above)[level.owned], atol=1e-9)
        rows, columns = sums, level


def test_further_levels_cost_few_iterations(monkeypatch):
    msh, counts = square(100), []
    for coarsest in (1000, 10):
        monkeypatch.setattr(coarsening, "_MAX_COARSEST", coarsest)
        counts.append(solved(msh, **DATA)[1].linear_iterations)
    alone = solved(msh, **DATA, petsc_options={"pc_type": "bjacobi"})[1].linear_iterations
    assert counts[1] <= 1.5 * counts[0] < alone / 2


def test_the_transpose_is_the_adjoint(monkeypatch):
    monkeypatch.setattr(coarsening, "_MAX_COARSEST", 10)
    with MongeAmpereProblem(p1(square(60)), **DATA) as problem:
        problem.solve()
        pc = problem.solver.getKSP().getPC()
        x, y, Bx, By = (problem.solver.getSolution().duplicate() for _ in range(4))
        x.array[:], y.array[:] = np.random.default_rng(WORLD.rank).normal(size=(2, len(x.array)))
        pc.apply(x, Bx)
        pc.applyTranspose(y, By)
        products = Bx.dot(y), x.dot(By)
        for item in (x, y, Bx, By, pc):
            item.destroy()
    assert products[0] == pytest.approx(products[1], rel=1e-9)


def test_a_jacobian_that_the_user_holds_stays_as_it_was(monkeypatch):
    monkeypatch.setattr(subdomain, "_MIN_NODES", 0)
    quartic, held = lambda x: (x**2).sum(axis=0) ** 2, []

    def monitor(snes, step, norm):
        if step:
            matrix = snes.getJacobian()[0]
            held.append((matrix, matrix.norm()))
            np.testing.assert_allclose(matrix.getValuesCSR()[2].max(initial=1), 1)
            assert np.all(matrix.getValuesCSR()[0][1:] > matrix.getValuesCSR()[0][:-1])
            assert matrix.getValuesCSR()[0][-1] > 5 * matrix.local_size[0]

    with MongeAmpereProblem(p1(square(96)), det=lambda x: 48 * quartic(x), g=quartic) as problem:
        problem.solver.setMonitor(monitor)
        problem.solve()
        assert [matrix.norm() for matrix, _ in held] == [norm for _, norm in held]


def test_a_weak_smoother_leaves_the_coarse_levels_alone(monkeypatch):
    monkeypatch.setattr(coarsening, "_MAX_COARSEST", 10)
    options = {"fine_pc_type": "none", "ksp_max_it": 200}
    assert solved(square(48), **DATA, petsc_options=options)[1].converged


class FailingSmoother:
    def apply(self, pc, x, y):
        raise ZeroDivisionError


@serial
def test_an_error_in_the_smoother_is_raised_and_harms_no_later_solve():
    options = {"fine_pc_type": "python", "fine_pc_python_type": f"{__name__}.FailingSmoother"}
    with pytest.raises(ZeroDivisionError):
        solved(square(48), **DATA, petsc_options=options)
    assert solved(square(48), **DATA)[1].converged


@parallel
def test_a_preconditioner_that_would_crash_later_is_refused():
    with pytest.raises(ValueError, match="eisenstat fails on several ranks"):
        solved(square(8), **DATA, petsc_options={"pc_type": "eisenstat"})
