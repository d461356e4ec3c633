"""The public interface of the release 074cdcb, which later code must keep.

Digits are fixed only where both stencil_width and num_directions are given. The default stencil,
the high-order fit and the boundary gap are free to change, and so are iteration counts and the
wording of messages.
"""

import pickle
import sys
from contextlib import contextmanager
from types import MappingProxyType

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from released_cases import (
    CASES,
    STENCIL,
    bowl,
    condition,
    interpolated,
    linear,
    make_mesh,
    outcome,
    recorded,
    samples,
    slope,
    sphere,
)

import dolfinx_sl_ma
from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem, mesh_size
from helpers import (
    DIRECT,
    SMOOTH,
    WORLD,
    boundary_dofs,
    coordinates,
    everywhere,
    p1,
    solved,
    square,
)

DATA = {"f": linear, "g": bowl, **STENCIL}
CONSTANTS = {"f": 2, "g": 1, **STENCIL}
SMOOTH_DATA = {"det": SMOOTH.det, "g": SMOOTH.u}
FIELDS = (
    "converged",
    "reason",
    "newton_iterations",
    "linear_iterations",
    "step_norms",
    "num_directions",
    "stencil_width",
    "high_order",
    "high_order_reason",
    "timings",
)


@pytest.fixture(scope="module")
def msh():
    return make_mesh("square")


@pytest.fixture(scope="module")
def fine():
    return make_mesh("fine")


def assert_recorded(values, case, tolerance=1e-6):
    expected = recorded("numbers")["cases"][case]["u"]
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance * np.ptp(expected))


def error(u, exact):
    return everywhere(u.x.array - exact(coordinates(u)))


def test_names():
    names = {"ConvergenceError", "MongeAmpereProblem", "mesh_size"}
    assert names <= set(dolfinx_sl_ma.__all__)


def test_mesh_size():
    size = mesh_size(msh=square(8))
    assert isinstance(size, float)
    assert size == pytest.approx(np.sqrt(2) / 8)


@pytest.mark.parametrize("case", CASES)
def test_recorded_results(case):
    result, expected = outcome(case), recorded("numbers")["cases"][case]
    if expected["high_order"]:
        exact = p1(make_mesh(CASES[case][0]))
        exact.interpolate(CASES[case][1](exact)["g"])
        now, then = (np.abs(np.subtract(r["u"], samples(exact))).max() for r in (result, expected))
        assert now <= 1.5 * then
    else:
        assert_recorded(result["u"], case)
    for key in ("mesh_size", "stencil_width", "num_directions", "high_order"):
        assert result[key] == pytest.approx(expected[key], rel=1e-9), key


NUMBERS = {
    "int": lambda msh, c: int(c) if c == int(c) else c,
    "float": lambda msh, c: float(c),
    "NumPy float": lambda msh, c: np.float64(c),
    "NumPy single": lambda msh, c: np.float32(c),
    "NumPy int": lambda msh, c: np.int64(c) if c == int(c) else c,
    "0-d array": lambda msh, c: np.array(c),
    "Constant": lambda msh, c: fem.Constant(msh, float(c)),
    "UFL number": lambda msh, c: ufl.as_ufl(c),
    "UFL of a Constant": lambda msh, c: 2 * fem.Constant(msh, c / 2),
    "callable of a number": lambda msh, c: lambda x: c,
    "DG0": lambda msh, c: interpolated(msh, lambda x: c + 0 * x[0], ("DG", 0)),
}
FUNCTIONS = {
    "callable of a row": lambda msh, data: lambda x: data(x)[None],
    "UFL": lambda msh, data: data(ufl.SpatialCoordinate(msh)),
    "P1": interpolated,
    "P2": lambda msh, data: interpolated(msh, data, ("Lagrange", 2)),
    "DG1": lambda msh, data: interpolated(msh, data, ("DG", 1)),
    "UFL of a Function": lambda msh, data: 2 * interpolated(msh, lambda x: data(x) / 2),
}


@pytest.mark.parametrize("form", NUMBERS)
@pytest.mark.parametrize(("name", "value"), [("f", 2), ("det", 1)])
def test_forms_of_constant_data(msh, form, name, value):
    values = {name: value, "g": 1, "stencil_width": STENCIL["stencil_width"]}
    data = {key: NUMBERS[form](msh, c) for key, c in values.items()}
    assert_recorded(samples(solved(msh, **STENCIL | data)[0]), "constants")


@pytest.mark.parametrize("form", FUNCTIONS)
@pytest.mark.parametrize("case", ["f", "det", "varying width"])
def test_forms_of_varying_data(msh, form, case):
    arguments = CASES[case][1](None)
    data = {k: FUNCTIONS[form](msh, v) if callable(v) else v for k, v in arguments.items()}
    assert_recorded(samples(solved(msh, **STENCIL | data)[0]), case)


@pytest.mark.parametrize("form", ["list", "tuple", "single", "overlapping"])
def test_forms_of_bcs(msh, form):
    u = p1(msh)
    V, bc = u.function_space, condition(u, bowl)
    overruled = fem.dirichletbc(fem.Constant(msh, 7.0), boundary_dofs(V), V)
    bcs = {"list": [bc], "tuple": (bc,), "single": bc, "overlapping": [overruled, bc]}[form]
    with MongeAmpereProblem(u, f=linear, bcs=bcs, **STENCIL) as problem:
        assert_recorded(samples(problem.solve()), "f")


@pytest.mark.parametrize(
    "arguments",
    [
        dict.fromkeys(["det", "bcs", "petsc_options", "petsc_options_prefix"]),
        {"clipping": "one-sided", "high_order": False, "petsc_options": {}},
        {"num_directions": np.int32(12), "high_order": np.False_},
        {"petsc_options": MappingProxyType(DIRECT), "petsc_options_prefix": ""},
    ],
    ids=["None", "defaults", "NumPy", "mapping"],
)
def test_forms_of_settings(msh, arguments):
    with MongeAmpereProblem(u=p1(msh), **DATA | arguments) as problem:
        assert_recorded(samples(problem.solve()), "f")


def test_single_precision():
    u, _ = solved(square(8, dtype=np.float32), **SMOOTH_DATA, **STENCIL)
    assert u.x.array.dtype == np.float32
    assert error(u, SMOOTH.u) < 0.05


def test_another_communicator():
    u, _ = solved(square(8, MPI.COMM_SELF), **SMOOTH_DATA, **STENCIL)
    assert error(u, SMOOTH.u) < 0.05


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"stencil_width": None, "num_directions": None},
        {"clipping": "symmetric"},
        {"stencil_width": 0.2},
        {"num_directions": 20},
    ],
    ids=str,
)
def test_the_default_stencil_is_about_right(fine, arguments):
    u, report = solved(fine, **SMOOTH_DATA, **arguments)
    assert error(u, SMOOTH.u) < 0.03
    assert report.converged
    assert 0 < report.stencil_width[0] <= report.stencil_width[1]
    assert report.num_directions > 0
    if arguments.get("num_directions"):
        assert report.num_directions == 20
    if arguments.get("stencil_width"):
        assert report.stencil_width == pytest.approx((0.2, 0.2))


def test_the_default_stencil_takes_every_kind_of_problem(fine):
    def ridge(x):
        return (x[0] + x[1] / 2) ** 2

    assert error(solved(fine, f=0, g=ridge)[0], ridge) < 0.03
    assert error(solved(fine, high_order=np.True_, **SMOOTH_DATA)[0], SMOOTH.u) < 1e-4
    u = p1(fine)
    with MongeAmpereProblem(u, det=slope(u) ** 2, g=sphere) as problem:
        assert error(problem.solve(), sphere) < 0.03


@pytest.mark.parametrize("stencil", [{}, STENCIL], ids=["default", "given"])
def test_the_boundary_gap_is_about_right(stencil):
    # The solution is 0, so the gap is g: up to ¼, on the lower side only.
    def g(x):
        return np.where(x[1] < 1e-9, x[0] * (1 - x[0]), 0)

    u = p1(square(24))
    with MongeAmpereProblem(u, f=0, g=g, **stencil) as problem:
        problem.solve()
        gap = problem.boundary_gap()
    assert isinstance(gap, fem.Function)
    assert gap.function_space == u.function_space
    assert everywhere(np.minimum(gap.x.array, 0)) == 0
    assert everywhere(np.delete(gap.x.array, boundary_dofs(u.function_space))) == 0
    assert error(gap, g) < 0.08


def test_members_through_a_lifetime(msh):
    u = p1(msh)
    problem = MongeAmpereProblem(u, **DATA)
    assert problem.u is u
    assert problem.report is None
    assert isinstance(problem.solver, PETSc.SNES)
    with pytest.raises(ValueError):
        problem.boundary_gap()
    seen = []
    problem.solver.setMonitor(lambda snes, step, norm: seen.append(step))
    with problem as entered:
        assert entered is problem
        assert problem.solve() is u
    assert seen
    problem.destroy()
    assert problem.report.converged
    assert_recorded(samples(problem.u), "f")
    for method in (problem.solve, problem.boundary_gap):
        with pytest.raises(ValueError):
            method()


def test_each_solve_reads_the_data_anew_and_starts_from_u(msh):
    constants = {key: fem.Constant(msh, 0.4) for key in ("f", "g", "stencil_width")}
    problem = MongeAmpereProblem(p1(msh), **CONSTANTS | constants)
    problem.solve()
    cold = problem.report
    for key, constant in constants.items():
        constant.value = CONSTANTS[key]
    assert_recorded(samples(problem.solve()), "constants")
    problem.solve()
    assert problem.report.newton_iterations < cold.newton_iterations
    problem.destroy()
    with pytest.raises(ValueError):
        problem.solve()
    assert_recorded(samples(solved(msh, guess=bowl, **DATA)[0]), "f")


@pytest.mark.parametrize("high_order", [False, True])
def test_report(fine, high_order):
    _, report = solved(fine, high_order=high_order, **SMOOTH_DATA, **STENCIL)
    assert report.converged is True
    assert report.high_order is high_order
    for text in (report.reason, report.high_order_reason):
        assert isinstance(text, str) and text
    for count in (report.newton_iterations, report.linear_iterations, report.num_directions):
        assert isinstance(count, int) and count > 0
    assert isinstance(report.step_norms, tuple)
    assert len(report.step_norms) == report.newton_iterations
    assert report.step_norms[-1] < 1e-6 < report.step_norms[0]
    assert report.stencil_width == (0.23, 0.23)
    data, stencil, newton, stage = timings = report.timings
    assert timings._fields == ("data", "stencil", "newton", "high_order")
    assert (timings.data, timings.stencil) == (data, stencil)
    assert (timings.newton, timings.high_order) == (newton, stage)
    assert all(isinstance(seconds, float) and seconds >= 0 for seconds in timings)
    shared = [getattr(report, field) for field in FIELDS if field != "timings"]
    assert WORLD.allgather(shared) == [shared] * WORLD.size
    for field in FIELDS:
        with pytest.raises(AttributeError):
            setattr(report, field, None)


def test_convergence_error(msh):
    u = interpolated(msh, bowl)
    before = u.x.array.copy()
    with (
        MongeAmpereProblem(u, petsc_options={"snes_max_it": 1}, **DATA) as problem,
        pytest.raises(ConvergenceError) as caught,
    ):
        problem.solve()
    report = caught.value.report
    assert everywhere(u.x.array - before) == 0
    assert report == problem.report
    assert report.converged is False
    by_hand = [ConvergenceError("text", report), ConvergenceError(message="text", report=report)]
    assert [str(failure) for failure in by_hand] == ["text", "text"]
    for failure in (caught.value, *by_hand):
        copy = pickle.loads(pickle.dumps(failure))
        assert isinstance(copy, ConvergenceError) and isinstance(copy, RuntimeError)
        assert (str(copy), copy.report) == (str(failure), report)


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [
        ({"f": None}, ValueError),
        ({"det": 1}, ValueError),
        ({"g": None}, ValueError),
        ({"g": None, "bcs": []}, ValueError),
        ({"f": -1}, ValueError),
        ({"f": "1"}, TypeError),
        ({"g": np.nan}, ValueError),
        ({"stencil_width": 0}, ValueError),
        ({"num_directions": 7}, ValueError),
        ({"num_directions": 8.0}, TypeError),
        ({"clipping": "neither"}, ValueError),
        ({"high_order": "yes"}, TypeError),
        ({"petsc_options": ["snes_monitor"]}, TypeError),
        ({"petsc_options_prefix": 1}, TypeError),
        ({"f": lambda x: 1 / 0}, ZeroDivisionError),
    ],
)
def test_kinds_of_errors(msh, arguments, kind):
    with pytest.raises(kind):
        solved(msh, **DATA | arguments)


@pytest.fixture(params=["dictionary", "command line", "database"])
def route(request):
    return request.param


@pytest.fixture(params=[None, "mine_"])
def prefix(request):
    return request.param


@contextmanager
def passed(route, prefix, options):
    """Set options by one of the routes, and give the arguments that go with them."""
    arguments = {} if prefix is None else {"petsc_options_prefix": prefix}
    full = {(prefix or "monge_ampere_") + key: value for key, value in options.items()}
    database = PETSc.Options()
    with pytest.MonkeyPatch.context() as patch:
        if route == "dictionary":
            arguments["petsc_options"] = options
        elif route == "command line":
            pairs = [(f"-{key}", value) for key, value in full.items()]
            words = [str(word) for pair in pairs for word in pair if word is not None]
            patch.setattr(sys, "argv", ["program", "--own", "1", *words])
        else:
            for key, value in full.items():
                database[key] = value
        try:
            yield arguments
            assert all(database.hasName(key) == (route == "database") for key in full)
        finally:
            for key in full:
                del database[key]


def test_options_of_the_monotone_scheme(msh, route, prefix):
    with passed(route, prefix, {"snes_max_it": 1}) as given, pytest.raises(ConvergenceError):
        solved(msh, **DATA, **given)
    options = {"snes_stol": 1e-9, "snes_rtol": 1e-14, "snes_atol": 1e-15, "snes_max_it": 99}
    options |= {"ksp_type": "gmres", "ksp_rtol": 1e-5, "ksp_max_it": 777, "pc_type": "jacobi"}
    with (
        passed(route, prefix, options) as given,
        MongeAmpereProblem(p1(msh), **DATA, **given) as problem,
    ):
        assert_recorded(samples(problem.solve()), "f")
        snes, ksp = problem.solver, problem.solver.ksp
        assert snes.getOptionsPrefix() == (prefix or "monge_ampere_")
        assert snes.getTolerances() == pytest.approx((1e-14, 1e-15, 1e-9, 99), rel=1e-9, abs=0)
        assert (ksp.getType(), ksp.pc.getType(), ksp.max_it) == ("gmres", "jacobi", 777)
        assert ksp.rtol == pytest.approx(1e-5)


def test_options_reach_the_default_scheme(msh, route, prefix):
    with passed(route, prefix, {"snes_max_it": 1}) as given, pytest.raises(ConvergenceError):
        solved(msh, f=linear, g=bowl, **given)


@pytest.mark.parametrize("route", ["command line", "database"])
def test_options_keep_to_their_prefix(msh, route):
    with passed(route, None, {"snes_max_it": 1}):
        assert solved(msh, petsc_options_prefix="mine_", **DATA)[1].converged


# The release lets the command line win here, against its manual, so that case is not pinned.
@pytest.mark.parametrize("options", [{"snes_max_it": 99}, {"-snes_max_it": "99"}])
def test_the_dictionary_wins_over_the_database(msh, options):
    with passed("database", None, {"snes_max_it": 1}):
        assert solved(msh, petsc_options=options, **DATA)[1].converged


class Spy:
    """Jacobi's preconditioner, which notes the prefixes under which it is applied."""

    prefixes = frozenset()

    def setUp(self, pc):
        diagonal = pc.getOperators()[1].getDiagonal()
        self.diagonal = diagonal.array.copy()
        diagonal.destroy()

    def apply(self, pc, x, y):
        Spy.prefixes |= {pc.getOptionsPrefix()}
        y.array[:] = x.array_r / self.diagonal


@pytest.mark.parametrize("part", ["coarse_", "fine_", "high_order_", "high_order_fine_"])
def test_options_of_the_preconditioners(msh, monkeypatch, route, prefix, part):
    monkeypatch.setattr(Spy, "prefixes", frozenset())
    options = {f"{part}pc_type": "python", f"{part}pc_python_type": f"{__name__}.Spy"}
    arguments = {"stencil_width": 0.1, "num_directions": 4, "high_order": "high_order" in part}
    with passed(route, prefix, options) as given:
        # Small meshes have no coarse level.
        solved(square(40) if part == "coarse_" else msh, **SMOOTH_DATA, **arguments, **given)
    assert Spy.prefixes == {(prefix or "monge_ampere_") + part}


def test_options_of_the_high_order_stage(fine, route, prefix):
    with passed(route, prefix, {"high_order_snes_max_it": 1}) as given:
        _, report = solved(fine, high_order=True, **SMOOTH_DATA, **STENCIL, **given)
    assert report.converged
    assert not report.high_order


@pytest.mark.parametrize("part", ["", "high_order_"])
def test_options_without_a_value(msh, capfd, route, part):
    with passed(route, None, {f"{part}snes_monitor": None}) as given:
        solved(msh, high_order=True, **SMOOTH_DATA, **STENCIL, **given)
    assert WORLD.bcast("SNES Function norm" in capfd.readouterr().out)
