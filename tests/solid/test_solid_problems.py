"""On tetrahedra the same calls work, and the result is of second order."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from solids import SOLIDS, cube, outside_the_cavity, solid

from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from helpers import (
    SELF,
    WORLD,
    boundary_dofs,
    coordinates,
    difference,
    everywhere,
    from_arrays,
    needs_gmsh,
    p1,
    parallel,
    serial,
    solved,
)
from support import survey
from support.measures import interpolation_error, max_error, rate, true_error
from support.standard import SOLID

TURNED = SOLID["turned"]
DATA = {"det": TURNED.det, "g": TURNED.u}


@serial
@pytest.mark.parametrize(("high_order", "order"), [(False, 1.8), (True, 3)])
@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.long
def test_the_rate_around_a_cavity(jitter, high_order, order):
    meshes = (
        from_arrays(*cube(n, outside_the_cavity, jitter)) for n in (9, 18 if high_order else 27)
    )
    solutions = [solved(msh, high_order=high_order, **DATA)[0] for msh in meshes]
    assert rate(solutions, TURNED.u) >= order
    assert max_error(solutions[0], TURNED.u) < interpolation_error(solutions[0], TURNED.u) / 2


@pytest.mark.parametrize("name", SOLID)
def test_named_problems_and_their_estimates(name):
    exact = SOLID[name]
    with MongeAmpereProblem(
        p1(mesh.create_unit_cube(WORLD, 9, 9, 9)), det=exact.det, g=exact.u
    ) as problem:
        u = problem.solve()
        assert max_error(u, exact.u) < 1.5 * interpolation_error(u, exact.u)
        assert problem.report.newton_iterations <= 30
        assert 0.5 < everywhere(problem.error_estimate().x.array) / true_error(u, exact.u) < 5
        assert everywhere(problem.boundary_gap().x.array) == 0


@serial
@needs_gmsh
@pytest.mark.long
def test_a_sample_of_the_survey():
    outcomes = [survey.solve(survey.problem(7, index, nodes=1500, d=3)) for index in range(55)]
    errors = [outcome.error for outcome in outcomes]
    assert np.median(errors) <= 1
    assert max(errors) <= 3
    assert max(outcome.report.newton_iterations for outcome in outcomes) <= 30


@parallel
@pytest.mark.parametrize("problem", ["turned", "valley", "cone, det = 0"])
@pytest.mark.parametrize("name", ["cavity", "notch"])
def test_ranks_differ_by_less_than_a_quarter_of_the_error(name, problem):
    exact = SOLID[problem]
    u, whole = (solved(solid(name, comm), det=exact.det, g=exact.u)[0] for comm in (WORLD, SELF))
    assert difference(u, whole) < max_error(whole, exact.u) / 4


def test_forms_of_data():
    def field(x):
        return 1 + x[0] * x[1] + x[2]

    msh = solid("irregular")
    expected = solved(msh, det=lambda x: (field(x) / 3) ** 3, g=field)[0].x.array
    quadratic = fem.Function(fem.functionspace(msh, ("P", 2)))
    quadratic.interpolate(field)
    bc = fem.dirichletbc(quadratic, boundary_dofs(quadratic.function_space))
    for data in (
        {"f": field(ufl.SpatialCoordinate(msh)), "g": quadratic},
        {"f": quadratic, "bcs": [bc]},
    ):
        assert everywhere(solved(msh, **data)[0].x.array - expected) < 1e-6


@pytest.mark.parametrize(("length", "shift", "size"), [(1e-6, 0, 1e9), (1e3, 5e6, 1e-10)])
def test_units_do_not_matter(length, shift, size):
    points, cells = SOLIDS["irregular"]()
    expected, _ = solved(from_arrays(points, cells, SELF), **DATA)
    u, _ = solved(
        from_arrays(length * points + shift, cells),
        det=lambda x: TURNED.det((x - shift) / length) * (size / length**2) ** 3,
        g=lambda x: size * TURNED.u((x - shift) / length),
    )
    u.x.array[:] /= size
    assert difference(u, expected) < 1e-5


def test_gauss_curvature():
    def cap(x):
        return -np.sqrt(4 - (x**2).sum(axis=0))

    u = p1(from_arrays(*cube(8, jitter=0.2)))
    with MongeAmpereProblem(u, det=(1 + ufl.grad(u) ** 2) ** 2.5 / 8, g=cap) as problem:
        assert max_error(problem.solve(), cap) < interpolation_error(u, cap) / 2


def test_a_time_loop_agrees_with_a_fresh_solve():
    msh, exact = solid("irregular"), None
    data = {"det": lambda x: exact.det(x), "g": lambda x: exact.u(x)}
    with MongeAmpereProblem(p1(msh), **data) as problem:
        for exact in (TURNED, SOLID["smooth"], SOLID["needle"], TURNED):
            u, fresh = problem.solve(), solved(msh, **data)[0]
            assert everywhere(u.x.array - fresh.x.array) < max_error(fresh, exact.u) / 4


def test_a_true_gap():
    with MongeAmpereProblem(
        p1(from_arrays(*cube(10))), f=0, g=lambda x: x[0] * (1 - x[0])
    ) as problem:
        x = coordinates(problem.solve())
        expected = x[0] * (1 - x[0]) * (np.abs(x - 0.5).max(axis=0) > 0.499)
        assert everywhere(problem.boundary_gap().x.array - expected) < 0.03


def test_a_true_gap_does_not_spread_to_the_steep_outer_faces():
    with MongeAmpereProblem(
        p1(from_arrays(*cube(10, lambda x: x.min(axis=0) < 0.6))), det=1, g=0
    ) as problem:
        x = coordinates(problem.solve())
        gap = problem.boundary_gap().x.array
    assert everywhere(gap[np.abs(x - 0.5).max(axis=0) > 0.499]) == 0 < everywhere(gap)


def test_mesh_size():
    assert mesh_size(solid("cube")) == pytest.approx(3**0.5 / 6)


@pytest.mark.parametrize(
    "arguments",
    [{"scheme": "frames"}, {"stencil_width": 1}, {"num_directions": 8}, {"clipping": "symmetric"}],
    ids=str,
)
def test_the_frames_are_refused(arguments):
    with pytest.raises(ValueError, match=f"leave out {next(iter(arguments))}"):
        solved(solid("cube"), f=1, g=0, **arguments)


@pytest.mark.filterwarnings("ignore:The mesh has")
@pytest.mark.parametrize(("shift", "message"), [(1 / 4, "zero volume"), (0.4, "folds")])
def test_broken_cells_are_refused(shift, message):
    points, cells = cube(4)
    points[62, 0] += shift
    with pytest.raises(ValueError, match=message):
        solved(from_arrays(points, cells), f=1, g=0)


@pytest.mark.parametrize(
    ("shift", "message"), [((0.9, 0.3, 0.2), "overlap"), ((1, 0.1, 0), "touch")]
)
def test_seams_are_found(shift, message):
    points, cells = cube(3)
    msh = from_arrays(np.vstack([points, points + shift]), np.vstack([cells, cells + len(points)]))
    with pytest.warns(UserWarning, match=message):
        MongeAmpereProblem(p1(msh), f=1, g=0).destroy()
