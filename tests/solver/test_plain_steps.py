"""No option of the SNES reaches the steps that adapt the lines, but its monitors see them."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem, TransportProblem
from helpers import WORLD, everywhere, from_arrays, grid, p1, solved, square
from support.measures import max_error
from support.standard import STANDARD

PROBLEMS = {
    "f = 0": {"f": 0, "g": lambda x: (x[0] + 0.37 * x[1]) ** 2},
    "anisotropic": {"det": STANDARD["anisotropic"].det, "g": STANDARD["anisotropic"].u},
}
OPTIONS = [
    {"snes_type": "qn"},
    {"snes_type": "anderson"},
    {"snes_type": "newtontr", "snes_tr_delta0": 1e-6},
    {"snes_lag_jacobian": 2},
    {"snes_linesearch_damping": 0.3},
    {"snes_linesearch_type": "bt"},
    {"snes_ksp_ew": None},
    {"snes_stol": 1e-3},
    {"npc_snes_type": "nrichardson"},
]


def lines_and_solution(kind, msh, **arguments):
    """The weights of all lines, 0 in empty slots, and the values of u."""
    with kind(p1(msh), **arguments) as problem:
        problem.solve()
        scheme = problem._scheme._moments.scheme if kind is TransportProblem else problem._scheme
        _, used, _, weights, _ = scheme.stencil.arrays
        filled = used >> np.arange(len(weights))[:, None] & 1
        return weights * filled[..., None], problem.u.x.array


@pytest.fixture(scope="module")
def msh():
    return from_arrays(*grid(20, jitter=0.2))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_lines_are_the_same_with_any_option_of_the_snes(msh, name, options):
    (usual_lines, usual), (lines, u) = (
        lines_and_solution(MongeAmpereProblem, msh, petsc_options=given, **PROBLEMS[name])
        for given in ({}, options)
    )
    assert everywhere(usual_lines[8:]) > 0
    assert everywhere(lines - usual_lines) == 0
    assert everywhere(u - usual) < 4 * options.get("snes_stol", 5e-8) * everywhere(usual)


@pytest.mark.parametrize("options", OPTIONS[3:], ids=str)
def test_so_are_those_of_a_transport_problem(msh, options):
    data = {"source": 1, "target": lambda y: 1 + y[0], "target_domain": [(0, 0), (4, 1), (0, 1)]}
    usual, lines = (
        lines_and_solution(TransportProblem, msh, petsc_options=given, **data)[0]
        for given in ({}, options)
    )
    assert everywhere(usual[8:]) > 0
    assert everywhere(lines - usual) == 0


@pytest.mark.parametrize("kind", ["newtonls", "qn"])
def test_they_use_the_users_linear_solver(msh, kind, capfd):
    options = {"snes_type": kind, "ksp_type": "gmres", "ksp_converged_reason": None}
    with MongeAmpereProblem(p1(msh), petsc_options=options, **PROBLEMS["f = 0"]) as problem:
        kinds = []
        problem.solver.ksp.setMonitor(lambda ksp, count, _: count or kinds.append(ksp.getType()))
        problem.solve()
    assert len(kinds) > 5 and set(kinds) == {"gmres"}
    assert WORLD.bcast(capfd.readouterr().out).count("Linear") == len(kinds)


@pytest.mark.parametrize(
    "options", [{"ksp_rtol": 0.9}, {"ksp_max_it": 1, "ksp_converged_maxits": None}], ids=str
)
def test_a_rough_linear_solver_costs_no_accuracy(msh, options):
    data, options = PROBLEMS["f = 0"], options | {"pc_type": "jacobi"}
    usual, rough = (solved(msh, petsc_options=given, **data)[0] for given in ({}, options))
    assert max_error(rough, data["g"]) < 1.1 * max_error(usual, data["g"])


def test_they_put_up_with_failed_linear_solves_if_the_snes_does(msh):
    options = {"ksp_max_it": 2, "snes_max_linear_solve_fail": 50}
    assert solved(msh, det=1, g=0, petsc_options=options)[1].converged
    with pytest.raises(ConvergenceError, match="linear solver"):
        solved(msh, det=1, g=0, petsc_options={"ksp_max_it": 2})


@pytest.mark.parametrize("kind", ["newtontr", "newtontrdc"])
def test_a_trust_region_that_takes_no_step_leaves_the_linear_solver_as_it_was(kind):
    msh = mesh.create_rectangle(WORLD, [(-1, -1), (1, 1)], (8, 8))
    f = fem.Constant(msh, 1.0)
    data = {"f": f, "g": lambda x: x[0] ** 2 + x[1] ** 2}
    with MongeAmpereProblem(p1(msh), petsc_options={"snes_type": kind}, **data) as problem:
        for f.value in (1, 1, 0, 0, 4):
            problem.solve()
        assert max_error(problem.u, data["g"]) < 1e-6


def test_a_monitor_sees_the_iterate_the_residual_and_the_update_of_every_step(msh):
    seen = []

    def monitor(snes, count, norm):
        assert snes.getFunction()[0].norm() == pytest.approx(norm)
        assert snes.getIterationNumber() == count
        seen.append((count, snes.getSolution().array_r.copy(), snes.vec_upd.array_r.copy()))

    with MongeAmpereProblem(p1(msh), **PROBLEMS["anisotropic"]) as problem:
        problem.solver.setMonitor(monitor)
        problem.solver.setConvergenceHistory()
        problem.solve()
        counts, iterates, updates = zip(*seen, strict=True)
        assert len(problem.solver.getConvergenceHistory()[0]) == len(counts)
    assert list(counts) == list(range(problem.report.newton_iterations + 1))
    assert everywhere(np.diff(iterates, axis=0) + updates[1:]) < 1e-14


def test_a_monitor_can_end_the_adaptation(msh):
    def monitor(snes, count, norm):
        if count == 2:
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_INNER)

    with MongeAmpereProblem(p1(msh), **PROBLEMS["f = 0"]) as problem:
        problem.solver.setMonitor(monitor)
        with pytest.raises(ConvergenceError, match="DIVERGED_INNER"):
            problem.solve()
    assert problem.report.newton_iterations == 2


def test_snes_max_it_counts_every_step():
    needed = solved(square(12), **PROBLEMS["f = 0"])[1].newton_iterations
    solved(square(12), petsc_options={"snes_max_it": needed}, **PROBLEMS["f = 0"])
    for limit in range(needed):
        with pytest.raises(ConvergenceError, match="snes_max_it") as failure:
            solved(square(12), petsc_options={"snes_max_it": limit}, **PROBLEMS["f = 0"])
        assert failure.value.report.newton_iterations == limit
