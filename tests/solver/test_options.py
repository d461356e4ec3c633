"""Each option takes effect, or draws a warning that it cannot, or is refused with the reason.

The tables follow the manual pages of SNES, SNESLineSearch and KSP. An entry is a command line.
"""

import subprocess
import sys
from contextlib import nullcontext
from itertools import pairwise

import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem
from helpers import SMOOTH, WORLD, everywhere, p1, serial, solved, square

# The base lines suffice for this. Long ones may depend a little on the linear solver.
DATA = {"det": SMOOTH.det, "g": SMOOTH.u}
FRAMES = {"det": lambda x: 4 + x[0], "g": lambda x: np.exp(x[0] ** 2 + x[1] ** 2)}
FRAMES |= {"stencil_width": 0.09, "num_directions": 8}
knows_unused = pytest.mark.skipif(
    not hasattr(PETSc.Options, "used"), reason="this petsc4py does not tell which options were read"
)


def each(option, values):
    return [f"-{option} {value}" for value in values.split()]


def parsed(line):
    return {
        word[1:]: None if value[:1] == "-" and value[1].isalpha() else value
        for word, value in pairwise([*line.split(), "-end"])
        if word[0] == "-" and word[1].isalpha()
    }


@pytest.fixture(scope="module")
def msh():
    return square(14)


@pytest.fixture(
    scope="module",
    params=[DATA, pytest.param(FRAMES, marks=pytest.mark.long)],
    ids=["default", "frames"],
)
def data(request):
    return request.param


@pytest.fixture(scope="module")
def expected(msh, data):
    return solved(msh, **data)


@pytest.fixture
def attempt(msh, data):
    def with_options(line):
        return solved(msh, petsc_options=parsed(line), high_order="high_order" in line, **data)

    return with_options


def error(u, expected):
    return everywhere(u.x.array - expected[0].x.array) / everywhere(expected[0].x.array)


KRYLOV = "richardson gmres fgmres lgmres dgmres pgmres bcgsl ibcgs cgs tfqmr bicg gcr lcd"
CHANGE_THE_COURSE = [
    *each("snes_type", "newtontr qn ngmres anderson"),
    "-snes_type qn -snes_qn_scale_type jacobian",
    "-snes_type composite -snes_composite_sneses newtonls,nrichardson",
    *each("npc_snes_type", "newtonls nrichardson"),
    "-snes_linesearch_damping 0.5",
    "-snes_linesearch_type nleqerr",
    "-snes_linesearch_type bt -snes_linesearch_damping 0.7",
    "-snes_stol 0",
    "-snes_ksp_ew",
    *each("ksp_type", KRYLOV),
    "-ksp_type gmres -ksp_gmres_restart 2",
    *each("ksp_rtol", "1e-10 0.9"),
    "-ksp_min_it 10",
    "-ksp_max_it 1 -ksp_converged_maxits",
    "-ksp_convergence_test skip -ksp_max_it 3",
    "-ksp_initial_guess_nonzero",
    "-ksp_diagonal_scale",
    "-ksp_norm_type preconditioned",
    "-ksp_pc_side left",
    "-ksp_monitor_solution",
    *each("pc_type", "jacobi sor gamg none"),
    "-pc_type bjacobi -sub_pc_type icc -ksp_rtol 1e-3",
    "-pc_type asm -sub_pc_type lu",
    "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps",
    "-fine_pc_type jacobi",
]


@pytest.mark.parametrize("line", CHANGE_THE_COURSE)
def test_options_that_change_the_course_but_not_the_result(attempt, expected, line):
    u, report = attempt(line)
    assert error(u, expected) < 2e-7
    assert report.step_norms != expected[1].step_norms


@pytest.mark.parametrize(
    "line",
    [
        *each("snes_type", "newtonls vinewtonrsls vinewtonssls"),
        *each("snes_linesearch_type", "basic bt cp"),
        "-snes_norm_schedule always",
        "-snes_divergence_tolerance 1e4",
        "-snes_max_funcs 100 -snes_max_fail 5 -snes_max_linear_solve_fail 5",
        "-snes_force_iteration",
        "-snes_lag_jacobian 2",
        "-snes_fd false",
        "-snes_error_if_not_converged -ksp_error_if_not_converged",
        "-SNES_MAX_IT 50",
    ],
)
def test_options_that_this_problem_does_not_put_to_use(attempt, expected, line):
    assert error(attempt(line)[0], expected) < 2e-7


def test_a_lagged_jacobian_changes_the_steps_of_the_snes(attempt, expected):
    # On the default scheme it takes two steps only with a tighter tolerance.
    fresh, lagged = (attempt(f"-snes_stol 1e-12 -snes_lag_jacobian {lag}") for lag in (1, 2))
    assert error(lagged[0], expected) < 2e-7
    assert lagged[1].step_norms != fresh[1].step_norms


@pytest.mark.parametrize(
    "line", ["-snes_stol 1e-3", "-snes_stol 0 -snes_rtol 1e-4", "-snes_atol 1e-4"]
)
def test_looser_tolerances_save_steps(attempt, expected, line):
    u, report = attempt(line)
    assert error(u, expected) < 1e-3
    assert report.newton_iterations < expected[1].newton_iterations


@pytest.mark.parametrize("line", ["-snes_stol 10", "-snes_rtol 0.99", "-snes_atol 1e30"])
def test_no_tolerance_lets_a_wrong_answer_pass(attempt, expected, line):
    # The default's plain steps come so near that no test on the residual has to be overruled.
    is_overruled = expected[1].scheme == "frames" or "stol" in line
    with pytest.warns(UserWarning, match="too loose") if is_overruled else nullcontext():
        assert error(attempt(line)[0], expected) < 1e-3


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        *((line, "snes_max_it") for line in each("snes_max_it", "0 1 2")),
        ("-snes_max_it 1 -snes_error_if_not_converged", "snes_max_it"),
        ("-snes_max_it 20 -snes_stol 1e-12 -snes_type nrichardson", "snes_max_it"),
        ("-snes_max_it 20 -snes_stol 1e-12 -snes_type ncg", "snes_max_it"),
        ("-snes_max_it 20 -snes_linesearch_damping 1e-6", "snes_max_it"),
        ("-snes_max_it 20 -snes_lag_jacobian -2 -snes_linesearch_damping 0.01", "snes_max_it"),
        ("-snes_max_funcs 2", "snes_max_funcs"),
        ("-snes_linesearch_damping 3 -snes_divergence_tolerance 10", "snes_divergence_tolerance"),
        ("-snes_linesearch_damping 0", "came to a halt"),
        ("-ksp_max_it 0", "linear solver"),
        ("-ksp_max_it 1 -pc_type none -ksp_error_if_not_converged", "linear solver"),
        ("-ksp_atol 1e30", "linear solver"),
        ("-ksp_atol 1e3 -snes_linesearch_type cp", "is not solved|linear solver"),
    ],
)
def test_limits_end_the_solve_with_a_true_reason(attempt, line, reason):
    with pytest.raises(ConvergenceError, match=reason):
        attempt(line)


def test_steps_that_are_tiny_by_damping_do_not_pass(attempt, expected):
    # From the default's better start, they are lost in rounding altogether.
    reason = "snes_max_it" if expected[1].scheme == "frames" else "came to a halt"
    with pytest.raises(ConvergenceError, match=reason):
        attempt("-snes_max_it 20 -snes_linesearch_damping 1e-12")


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("-snes_monitor", "SNES Function norm"),
        ("-snes_monitor_short", "SNES Function norm"),
        ("-snes_monitor_range", "Percent values above"),
        ("-snes_converged_reason", "CONVERGED_SNORM_RELATIVE"),
        ("-snes_linesearch_type bt -snes_linesearch_monitor", "Line search"),
        ("-snes_test_jacobian", "Testing Jacobian"),
        ("-snes_view", "monge_ampere_fine_"),
        ("-ksp_monitor", "KSP Residual norm"),
        ("-ksp_monitor_true_residual", "true resid norm"),
        ("-ksp_converged_reason", "CONVERGED_RTOL"),
        ("-ksp_view", "monge_ampere_fine_"),
        ("-ksp_view_mat ::ascii_info", "rows=225"),
        ("-high_order_snes_converged_reason", "monge_ampere_high_order_"),
    ],
)
def test_monitors_and_views_print(attempt, expected, capfd, line, text):
    assert attempt(line)[1].step_norms == pytest.approx(expected[1].step_norms, rel=1e-3, abs=1e-9)
    assert text in WORLD.bcast(capfd.readouterr().out)


def test_the_view_shows_the_coarse_level(capfd):
    solved(
        square(36),
        det=SMOOTH.det,
        g=SMOOTH.u,
        stencil_width=0.08,
        petsc_options={"snes_view": None},
    )
    assert "monge_ampere_coarse_" in WORLD.bcast(capfd.readouterr().out)


CANNOT_WORK = [
    *each("snes_convergence_test", "default skip"),
    *each("snes_norm_schedule", "none initialonly finalonly"),
    *(f"-snes_{name}" for name in ("fd", "fd_color", "fd_function", "mf", "mf_operator")),
    "-snes_lag_preconditioner 2",
    "-ksp_reuse_preconditioner",
    "-ksp_guess_type pod",
    "-high_order_snes_error_if_not_converged",
    "-high_order_snes_norm_schedule none",
    *(f"-{name}" for name in ("log_view", "options_left", "options_view", "info", "malloc_debug")),
]
UNREAD = [
    "-snes_maxit 1",
    "-monge_ampere_snes_max_it 1",
    "-ksp_gmres_restart 2",
    "-pc_factor_levels 2",
    "-coarse_pc_type jacobi",
    "-fine_ksp_type gmres",
    "-npc_snes_max_it 2",
    "-mat_type dense",
]


@pytest.mark.parametrize(
    "line", [*CANNOT_WORK, *(pytest.param(u, marks=knows_unused) for u in UNREAD)]
)
def test_options_without_effect_draw_one_warning(msh, data, expected, line):
    arguments = {"petsc_options": parsed(line), "high_order": "high_order" in line}
    with (
        pytest.warns(UserWarning, match=f"option {line.split()[0][1:]} has no effect") as caught,
        MongeAmpereProblem(p1(msh), **arguments, **data) as problem,
    ):
        problem.solve()
        assert problem.report.step_norms == expected[1].step_norms
        problem.solve()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        *((line, "single linear step") for line in each("snes_type", "ksponly ksptransposeonly")),
        *((line, "needs") for line in each("snes_type", "ngs fas nasm aspin patch newtonal shell")),
        ("-npc_snes_type ngs", "needs"),
        ("-snes_type composite -snes_composite_sneses newtonls,ngs", "needs"),
        ("-high_order_snes_type ksponly", "single linear step"),
        ("-snes_type composite", "No composite"),
        ("-snes_type newton", "newton"),
        ("-snes_linesearch_type backtracking", "backtracking"),
        ("-snes_max_it many", "many"),
        ("-snes_divergence_tolerance 0.1", "greater than 1"),
        ("-snes_grid_sequence 1", "refine"),
        ("-snes_monitor_jacupdate_spectrum", "new pattern"),
        ("-snes_monitor_fields", "no fields"),
        ("-ksp_view_diagonal_scale", "without ksp_diagonal_scale"),
        ("-snes_view :no/such/folder/view.txt", "cannot write"),
        ("-ksp_type gmres -ksp_gmres_restart 0", "positive"),
        ("-ksp_type fetidp", "MATIS"),
        ("-ksp_norm_type natural", "NATURAL"),
        ("-ksp_pc_side symmetric", "SYMMETRIC"),
        ("-pc_type fieldsplit", "two fields"),
        ("-pc_type lu -pc_factor_mat_solver_type absent", "absent"),
        ("-fine_pc_type absent", "absent"),
        ("-high_order_fine_pc_type absent", "absent"),
    ],
)
def test_refusals(attempt, line, reason):
    before = PETSc.Options().getAll()
    with pytest.raises(ValueError, match=reason):
        attempt(line)
    assert PETSc.Options().getAll() == before


def test_a_nested_solver_is_screened_too(attempt):
    with pytest.warns(UserWarning, match="npc_snes_fd_color has no effect"):
        attempt("-npc_snes_type newtonls -npc_snes_fd_color")


@knows_unused
def test_a_failure_points_to_a_misspelt_option(attempt):
    with pytest.raises(ConvergenceError) as failure:
        attempt("-snes_max_it 1 -pc_tpye lu")
    assert "pc_tpye" in failure.value.__notes__[0]


def test_options_under_a_longer_prefix_draw_no_warning(msh, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program", "-monge_ampere_2_snes_max_it", "1"])
    assert solved(msh, **DATA)[1].converged


def test_the_dictionary_overrides_the_command_line(attempt, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program", "-monge_ampere_snes_max_it", "1"])
    assert attempt("-snes_max_it 50")[1].converged


def test_options_in_the_database_are_screened_and_left_as_they_were(msh):
    database = PETSc.Options("mine_")
    database["snes_mf"] = True
    try:
        with pytest.warns(UserWarning, match="snes_mf has no effect"):
            solved(msh, petsc_options_prefix="mine_", **DATA)
        assert database.getBool("snes_mf")
    finally:
        del database["snes_mf"]


PROGRAM = """
import sys
from mpi4py import MPI
import petsc4py
petsc4py.init(sys.argv)
from dolfinx import fem, mesh
from dolfinx_sl_ma import MongeAmpereProblem
u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1)))
MongeAmpereProblem(u, f=1, g=0).solve()
"""


@serial
@pytest.mark.long
def test_petsc_logs_the_solve_and_lists_no_option_that_was_used():
    options = ["-log_view", "-options_left", "-monge_ampere_snes_max_it", "40", "-unrelated"]
    text = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, *options], text=True, timeout=200
    )
    for event in ("SNESSolve", "MA data", "MA stencil", "MA newton", "MA residual", "MA jacobian"):
        assert event in text
    assert "Option left: name:-unrelated" in text
    assert "Option left: name:-monge_ampere" not in text
