"""Where g is not attained, u less the gap is the limit from inside."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, PointMasses, solve_adaptively
from helpers import (
    DOMAINS,
    SCHEMES,
    SELF,
    WORLD,
    boundary_dofs,
    coordinates,
    difference,
    domain,
    everywhere,
    from_arrays,
    grid,
    p1,
    parallel,
    random_delaunay,
    square,
    wavy,
)
from support import rough_problems as rough
from support.measures import interpolation_error, max_error, true_error
from support.meshes import cube_grid, refined, shell
from support.random_meshes import rotation

HOLE = rough.hole((0, 0), 0.4)


def ring(layers, grading=1, comm=WORLD, d=2, directions=None):
    radii = 0.4 + 0.6 * np.linspace(0, 1, layers + 1) ** grading
    return from_arrays(*shell(radii, directions or 7 * layers, d), comm)


def limit(msh, **arguments):
    """The limit from inside, and the report."""
    with MongeAmpereProblem(u := p1(msh), **arguments) as problem:
        problem.solve().x.array[:] -= problem.boundary_gap().x.array
    return u, problem.report


def error(msh, exact, **arguments):
    """In interpolation errors, at all nodes."""
    u, report = limit(msh, **exact.arguments | arguments)
    assert report.newton_iterations <= 25
    return max_error(u, exact.u) / interpolation_error(u, exact.u)


def arch(x):
    return x[0] * (1 - x[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ring(12),
        lambda: ring(12, grading=2),
        lambda: refined(ring(12), 1),
        pytest.param(lambda: ring(84), marks=pytest.mark.long),
    ],
    ids=["uniform", "graded", "a polygon with several edges on each side", "50,000 nodes"],
)
@pytest.mark.parametrize("power", [0, 1.5])
def test_a_round_hole(make, power):
    assert error(make(), rough.hole((0, 0), 0.4, power)) < 2


def test_a_spherical_shell():
    assert error(ring(4, d=3, directions=200), rough.hole((0, 0, 0), 0.4)) < 2


def test_u_holds_g_and_the_derivatives_are_those_of_the_limit():
    with MongeAmpereProblem(u := p1(ring(16)), **HOLE.arguments) as problem:
        problem.solve()
        gradient, x = problem.gradient(), coordinates(u)
    on_boundary = boundary_dofs(u.function_space)
    assert everywhere((u.x.array - HOLE.arguments["g"](x))[on_boundary]) < 1e-14
    r = np.hypot(*coordinates(gradient)[:2])
    slopes = np.linalg.norm(gradient.x.array.reshape(-1, 2), axis=1)
    assert everywhere(slopes - np.sqrt(np.maximum(r**2 - 0.16, 0))) < 0.12


def test_with_an_obstacle_and_a_point_mass():
    """Neither changes the solution: one lies above it, and the other is tiny."""
    masses = PointMasses([(0.7, 0.0)], 1e-9)
    assert error(ring(12), HOLE, obstacle=lambda x: HOLE.u(x) + 0.1, point_masses=masses) < 2


def test_with_the_fourth_order_stage():
    assert error(ring(12), HOLE, high_order=True) < 2


@pytest.mark.parametrize("kind", ["u", "grad u"])
def test_with_a_det_that_depends_on(kind):
    (known := p1(msh := ring(16))).interpolate(HOLE.u)
    u, x = p1(msh), ufl.SpatialCoordinate(msh)
    det = ufl.exp(3 * (u - known)) if kind == "u" else (1 + ufl.grad(u) ** 2) / (0.84 + x**2)
    with MongeAmpereProblem(u, det=det, g=HOLE.arguments["g"]) as problem:
        problem.solve().x.array[:] -= problem.boundary_gap().x.array
    assert problem.report.newton_iterations <= 25
    assert max_error(u, HOLE.u) < 2 * interpolation_error(u, HOLE.u)


@pytest.mark.parametrize("step", [1e-1, 1e-3])
def test_a_flow_that_lifts_the_limit_at_a_constant_speed(step):
    old, rise = limit(msh := ring(8), **HOLE.arguments)[0], fem.Constant(msh, step)
    g = rise + HOLE.u(np.ones((2, 1)) / 2**0.5)[0]
    g += ufl.conditional(ufl.SpatialCoordinate(msh) ** 2 < 0.2, 1, 0)
    with MongeAmpereProblem(u := p1(msh), det=(u - old) / step, g=g) as problem:
        problem.solve().x.array[:] -= problem.boundary_gap().x.array
    assert everywhere(u.x.array - old.x.array - step) < 0.1 * step


def test_raising_g_on_a_concave_boundary_keeps_the_warm_start():
    lift = np.zeros(1)

    def g(x):
        return (1 + lift) * (x[0] ** 2 + x[1] ** 2) + lift * x[0] ** 3

    with MongeAmpereProblem(p1(ring(24)), det=4, g=g) as problem:
        problem.solve()
        lift += 0.01
        problem.solve()
    assert problem.report.step_norms[0] < 0.03
    assert problem.report.newton_iterations <= 4


@pytest.mark.parametrize("name", ["L", "hole", "slit", "notch", "cusp", "touching"])
def test_quadratics_stay_exact_and_have_no_gap(name):
    def quadratic(x):
        return 2 * x[0] ** 2 + x[0] * x[1] + x[1] ** 2

    with MongeAmpereProblem(p1(domain(name)), det=7, g=quadratic) as problem:
        assert max_error(problem.solve(), quadratic) < 1e-9
        assert everywhere(problem.boundary_gap().x.array) == 0


def test_parts_that_touch_at_a_point_attain_g_there():
    with MongeAmpereProblem(p1(domain("touching")), det=1, g=0) as problem:
        problem.solve()
        assert everywhere(problem.boundary_gap().x.array) == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_gap_lifts_no_node_of_a_graded_mesh(scheme):
    u, _ = limit(from_arrays(*random_delaunay(20)), det=0, g=arch, scheme=scheme)
    checked = boundary_dofs(u.function_space) if scheme == "frames" else slice(None)
    assert everywhere(u.x.array[checked]) < 1e-9


def l_shape(n):
    return grid(n, lambda x: (x[0] > 0.5) | (x[1] > 0.5))


def test_a_side_follows_its_end_in_a_few_steps_although_g_is_curved():
    data = {"det": 16, "g": lambda x: x[0] ** 2 + x[1] ** 2 / 2}
    coarse, fine = (limit(from_arrays(*l_shape(n)), **data)[1] for n in (16, 96))
    assert fine.newton_iterations <= coarse.newton_iterations + 10


@pytest.mark.parametrize(("decimals", "shift"), [(4, 0), (4, 10), (5, 1), (6, 0), (9, 0)])
def test_slanted_sides_that_a_file_has_rounded_are_still_straight(decimals, shift):
    points, cells = l_shape(24)
    points = points @ rotation(np.random.default_rng(1)) + shift
    exact, rounded = (
        limit(from_arrays(x, cells, SELF), det=1, g=0)[0] for x in (points, points.round(decimals))
    )
    assert difference(rounded, exact) < 3e-3


def test_a_finely_meshed_arc_is_not_taken_for_a_straight_side():
    msh = from_arrays(*shell([0.99, 0.995, 1.0], 3000, 2))
    with MongeAmpereProblem(p1(msh), det=0, g=lambda x: -(x[0] ** 2)) as problem:
        problem.solve()
        gap = problem.boundary_gap()
    assert everywhere(gap.x.array[np.hypot(*coordinates(gap)[:2]) > 0.999]) == 0


def test_the_faces_beside_a_sinking_edge_are_convex():
    msh = from_arrays(*cube_grid((8, 8, 8), lambda x: (x[0] > 0.5) | (x[1] > 0.5)))
    u, _ = limit(msh, det=1, g=0)
    x = coordinates(u)
    on_face = np.isclose(x[0], 0.5) & (x[1] < 0.5 + 1e-9)
    depth = everywhere(u.x.array[on_face])
    # The chord from the lowest point of the edge to a far corner of the face
    on_chord = on_face & np.isclose(x[1], x[2])
    assert depth > 0.1
    assert everywhere(np.maximum(u.x.array + 2 * x[1] * depth, 0)[on_chord]) < 1e-9


def test_a_face_that_is_not_convex_takes_the_envelope_within_it():
    def g(x):
        """Concave only in a direction that no edge has."""
        return 4 * (0.9 * x[0] + 0.4 * x[1]) ** 2 - 0.1 * (0.4 * x[0] - 0.9 * x[1]) ** 2

    points, cells = cube_grid((24, 24, 2), lambda x: (x[0] > 0.5) | (x[1] > 0.5))
    u, _ = limit(from_arrays(points, cells, SELF), det=0, g=g)
    flat, _ = limit(from_arrays(*l_shape(24), SELF), det=0, g=g, obstacle=g)
    x, y = coordinates(u), coordinates(flat)
    on_top = np.flatnonzero(x[2] > 0.99)
    on_top, alike = on_top[np.lexsort(x[:2, on_top].round(9))], np.lexsort(y[:2].round(9))
    gap = everywhere(flat.x.array - g(y))
    assert everywhere(u.x.array[on_top] - flat.x.array[alike]) < gap / 5


@parallel
@pytest.mark.parametrize("name", DOMAINS)
def test_the_ranks_do_not_matter(name):
    u, whole = (limit(domain(name, comm), det=1, g=wavy)[0] for comm in (WORLD, SELF))
    assert difference(u, whole) < 2e-3


@pytest.mark.parametrize("name", ["square", "hole", "slit", "cusp"])
@pytest.mark.parametrize("g", [arch, 0.0], ids=["arch", "zero"])
def test_a_flat_limit_is_solved_and_estimated(name, g):
    with MongeAmpereProblem(u := p1(domain(name)), det=0, g=g) as problem:
        problem.solve()
        estimate, gap = problem.error_estimate(), problem.boundary_gap()
    if name != "cusp" or g == 0:  # The cusp's sides are curved, and reach the arch.
        assert everywhere(u.x.array - gap.x.array) < 1e-9
        assert everywhere(estimate.x.array) < 1e-9


def test_a_flat_limit_among_cavities_converges_although_g_jumps():
    msh = from_arrays(*cube_grid((7, 7, 7), lambda x: (x * 7 // 1 % 3 != 1).any(axis=0)))
    u, report = limit(msh, det=0, g=lambda x: 1.0 * (np.sin([2.075, -2.813, -9.848] @ x) > 0.1))
    assert report.newton_iterations <= 25
    assert everywhere(np.minimum(u.x.array, 0)) < 1e-9


def test_the_estimate_with_a_rank_that_has_no_cells():
    points, cells = grid(8)
    whole = from_arrays(points, cells)
    mine = np.arange(whole.topology.index_map(2).size_local * (WORLD.rank == 0), dtype=np.int32)
    u = p1(mesh.create_submesh(whole, 2, mine)[0])
    with MongeAmpereProblem(u, det=4, g=lambda x: x[0] ** 2 + x[1] ** 2) as problem:
        problem.solve()
        assert 0 < everywhere(problem.error_estimate().x.array) < 0.05


def test_the_adaptive_gap_is_that_of_a_plain_solve_on_its_mesh():
    def pose(u):
        return MongeAmpereProblem(u, det=1, g=0)

    result = solve_adaptively(domain("L"), pose, tolerance=0.03)
    with pose(p1(result.u.function_space.mesh)) as problem:
        problem.solve()
        gap = problem.boundary_gap().x.array
    assert everywhere(gap) > 0.05
    assert everywhere(gap - result.gap.x.array) < 0.003


def test_the_gap_of_an_envelope_is_not_counted_twice():
    def well(x):
        return ((3 * x[0] - 1.5) ** 2 - 1) ** 2 + x[1] ** 2 + x[0] / 30

    def envelope(x):
        return np.maximum((3 * x[0] - 1.5) ** 2 - 1, 0) ** 2 + x[1] ** 2 + x[0] / 30

    result = solve_adaptively(
        square(8), lambda u: MongeAmpereProblem(u, det=0, obstacle=well), tolerance=0.05
    )
    result.u.x.array[:] -= result.gap.x.array
    assert true_error(result.u, envelope) < 0.05
