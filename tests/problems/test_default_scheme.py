"""With no argument but the data, the result is of second order and near what the mesh allows."""

import numpy as np
import pytest

import demo_nonconvex_data
import demo_nonconvex_lshape
from dolfinx_sl_ma import MongeAmpereProblem
from dolfinx_sl_ma._schemes.moments import subdomain
from helpers import (
    SELF,
    SMOOTH,
    WORLD,
    difference,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    parallel,
    serial,
    solved,
    square,
)
from support import gmsh_meshes, meshes, survey
from support.measures import interpolation_error, max_error, minimum, rate
from support.random_meshes import KINDS
from support.standard import STANDARD, Standard, kink

# No constant was chosen on this seed.
SEED = 7


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def valley(angle, ratio):
    def u(x):
        s, t = turn(angle) @ x[:2]
        return np.exp(s) + t**2 / (2 * ratio)

    return Standard(u, lambda x: np.exp((turn(angle) @ x[:2])[0]) / ratio)


@pytest.mark.parametrize(
    ("arguments", "scheme"),
    [
        ({}, "moments"),
        ({"scheme": "moments", "clipping": "one-sided"}, "moments"),
        ({"scheme": "frames"}, "frames"),
        ({"stencil_width": 0.3}, "frames"),
        ({"num_directions": 8}, "frames"),
        ({"clipping": "symmetric"}, "frames"),
    ],
    ids=str,
)
def test_the_choice_of_scheme(arguments, scheme):
    assert solved(square(6), f=1, g=0, **arguments)[1].scheme == scheme


@serial
@needs_gmsh
@pytest.mark.long
def test_a_sample_of_the_survey():
    outcomes = [survey.solve(survey.problem(SEED, index)) for index in range(110)]
    errors = [outcome.error for outcome in outcomes]
    assert np.median(errors) <= 1
    assert max(errors) <= 3
    assert max(outcome.report.newton_iterations for outcome in outcomes) <= 40


@parallel
@needs_gmsh
@pytest.mark.parametrize("index", range(0, 55, 4))
@pytest.mark.long
def test_ranks_differ_by_less_than_a_quarter_of_the_error(index):
    shared, alone = (survey.problem(SEED, index, comm, nodes=1000) for comm in (WORLD, SELF))
    whole = survey.solve(alone).u
    assert difference(survey.solve(shared).u, whole) < max_error(whole, alone.u) / 4


@serial
@needs_gmsh
def test_a_bundle_does_not_come_and_go_for_ever():
    # It would on this problem, until the limit on the moves.
    problem = survey.problem(2, 90, families=survey.RESOLVED, kinds=KINDS[:4])
    assert survey.solve(problem).report.newton_iterations <= 12


def with_a_hole(n):
    outline, hole = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0.3, 0.4), (0.6, 0.3), (0.5, 0.7)]
    return meshes.distribute(lambda: gmsh_meshes.polygon_triangles([outline, hole], 1 / n))


def irregular(n):
    return from_arrays(*grid(n, lambda x: np.abs(x - 0.5).max(axis=0) > 0.17, jitter=0.25))


@pytest.mark.parametrize(
    "exact", [SMOOTH, valley(0.5, 2), valley(-0.4, 4)], ids=["radial", "turned", "on the rim"]
)
@pytest.mark.parametrize("make", [square, irregular, pytest.param(with_a_hole, marks=needs_gmsh)])
@pytest.mark.long
def test_second_order(make, exact):
    # Each unstructured mesh has a constant of its own, within a factor of 2. So two are too few.
    solutions = [solved(make(n), det=exact.det, g=exact.u)[0] for n in (10, 20, 40, 80, 160)]
    assert rate(solutions, exact.u) >= 1.8


@serial
@pytest.mark.long
def test_the_error_of_an_anisotropic_solution_keeps_falling():
    # Lines that fall just short leave an error that shows on fine meshes only.
    exact = STANDARD["anisotropic"]
    solutions = [solved(square(n), det=exact.det, g=exact.u)[0] for n in (96, 192)]
    assert rate(solutions, exact.u) >= 1.8


@pytest.mark.parametrize("image", [np.eye(2), turn(0.5) @ np.diag([3, 1 / 3]), [[1, 5], [0, 1]]])
def test_the_minimum_on_images_of_the_square(image):
    points, cells = grid(70)
    u, _ = solved(from_arrays(points @ np.transpose(image), cells), det=1, g=0)
    assert minimum(u) == pytest.approx(-0.1856, rel=0.012)


@needs_gmsh
def test_the_minimum_on_a_long_rectangle_with_round_cells():
    corners = np.array([(0, 0), (3, 0), (3, 1 / 3), (0, 1 / 3)]) @ turn(0.5).T
    msh = meshes.distribute(lambda: gmsh_meshes.polygon_triangles([corners], 0.0155))
    assert minimum(solved(msh, det=1, g=0)[0]) == pytest.approx(-0.1856, rel=0.012)


@needs_gmsh
def test_the_minimum_on_the_heart():
    assert minimum(solved(gmsh_meshes.heart(0.02), f=1, g=0)[0]) == pytest.approx(
        -0.1887, rel=0.012
    )


def test_a_quadratic_is_solved_exactly():
    # A thin one would not be: beside the boundary, the cut lines do not reach its B.
    def u(x):
        return (x[0] + 0.4 * x[1]) ** 2 + x[1] ** 2

    assert max_error(solved(irregular(16), det=4, g=u)[0], u) < 1e-7


DEGENERATE = {
    "disc": (lambda: meshes.disc_with_corner(2), demo_nonconvex_data.g, demo_nonconvex_data.exact),
    "L": (lambda: meshes.lshape(2), demo_nonconvex_lshape.g, demo_nonconvex_lshape.exact),
    "kink": (lambda: square(32), STANDARD["kink"].u, STANDARD["kink"].u),
}


@pytest.mark.parametrize("angle", [0, 0.4])
@pytest.mark.parametrize("name", DEGENERATE)
def test_with_f_0_it_is_as_good_as_the_frames(name, angle):
    make, g, exact = DEGENERATE[name]
    msh = make()
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ turn(angle).T

    def upright(field):
        return lambda x: field(turn(-angle) @ x[:2])

    moments, frames = (
        max_error(
            solved(msh, f=0, g=upright(g), scheme=scheme)[0],
            upright(exact),
            upright(lambda x: np.abs(x[0]) < 0.95),
        )
        for scheme in ("moments", "frames")
    )
    assert moments <= 1.25 * frames


@pytest.mark.parametrize(
    "family",
    [lambda a: valley(a, 2), lambda a: valley(a, 1000), kink],
    ids=["round", "thin", "kink"],
)
def test_a_time_loop_agrees_with_a_fresh_solve_and_its_lines_do_not_pile_up(family):
    msh, exact = from_arrays(*grid(20, jitter=0.2)), None
    data = {"det": lambda x: exact.det(x), "g": lambda x: exact.u(x)}
    with MongeAmpereProblem(p1(msh), **data) as problem:
        for angle in (0.1, 0.11, 0.6, 1.7):
            exact = family(angle)
            u, (fresh, report) = problem.solve(), solved(msh, **data)
            assert everywhere(u.x.array - fresh.x.array) < max_error(fresh, exact.u) / 4
            assert problem.report.num_directions <= max(report.num_directions, 14)
        problem.solve()
        assert problem.report.newton_iterations == 1
        exact = SMOOTH
        problem.solve()
        # A level is a factor of 2. In stretched coordinates, lengths also vary with the angle.
        widths = solved(msh, **data)[1].stencil_width
        assert problem.report.stencil_width == pytest.approx(widths, rel=0.2)


@pytest.mark.parametrize("ratio", [10, 1000])
def test_a_solve_on_a_moved_mesh_agrees_with_a_fresh_one(ratio):
    msh, exact = from_arrays(*grid(32, jitter=0.2)), SMOOTH
    data = {"det": lambda x: exact.det(x), "g": lambda x: exact.u(x)}
    with MongeAmpereProblem(p1(msh), **data) as problem:
        problem.solve()
        for _ in range(2):
            exact = valley(-0.4, ratio)
            msh.geometry.x[:, 0] += 0.03 * np.sin(np.pi * msh.geometry.x[:, 0])
            u, fresh = problem.solve(), solved(msh, **data)[0]
            assert everywhere(u.x.array - fresh.x.array) < max_error(fresh, exact.u) / 4


def test_a_wall_layer_whose_cells_are_ten_million_times_as_long_as_high():
    points, cells = grid(32)
    heights = np.concatenate([[0], np.geomspace(1e-9, 0.03, 14), np.linspace(0.07, 1, 18)])
    points[:, 1] = heights[np.rint(32 * points[:, 1]).astype(int)]
    u, _ = solved(from_arrays(points, cells), det=SMOOTH.det, g=SMOOTH.u)
    assert max_error(u, SMOOTH.u) < interpolation_error(u, SMOOTH.u)


@pytest.mark.parametrize("size", [1e-9, 1, -1e3, 1e12])
def test_a_wild_guess_costs_no_accuracy(size):
    exact, rng = valley(0.5, 1000), np.random.default_rng(WORLD.rank)
    data = {"det": exact.det, "g": exact.u}
    u, _ = solved(square(20), lambda x: size * rng.normal(0.5, size=x.shape[1]), **data)
    assert max_error(u, exact.u) < interpolation_error(u, exact.u)


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_the_preconditioners_prefixes(level):
    default, weaker = (
        solved(square(48), det=SMOOTH.det, g=SMOOTH.u, petsc_options=options)[1].linear_iterations
        for options in ({}, {f"{level}_pc_type": "jacobi"})
    )
    assert weaker > default


def test_the_report_describes_the_lines():
    msh = square(16)
    short, long = (solved(msh, det=e.det, g=e.u)[1] for e in (SMOOTH, valley(0.5, 1000)))
    assert short.num_directions == 8 < long.num_directions <= 16
    assert short.stencil_width == pytest.approx(np.array([1, 1.4]) * (4 / 3) ** 0.5 / 16)
    assert long.stencil_width[1] > 8 * long.stencil_width[0]


def test_rounds_on_a_small_part_save_steps_and_cost_no_accuracy(monkeypatch):
    """The solution is degenerate at a corner, and nowhere else."""
    msh, exact = square(128), lambda x: (x**2).sum(axis=0) ** 2
    data = {"det": lambda x: 48 * exact(x), "g": exact}
    whole, slow = solved(msh, **data)
    monkeypatch.setattr(subdomain, "_MIN_NODES", 0)
    local, quick = solved(msh, **data)
    assert quick.newton_iterations < slow.newton_iterations
    assert everywhere(local.x.array - whole.x.array) < max_error(whole, exact) / 10
