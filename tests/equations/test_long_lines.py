"""Where long lines fall short, subgradient rows and chords take over."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from dolfinx_sl_ma import MongeAmpereProblem, PointMasses, solve_adaptively
from dolfinx_sl_ma._laguerre.sinking import Arms, sunk
from dolfinx_sl_ma._mesh.envelope import lowest_simplices
from dolfinx_sl_ma._mesh.sight import Sight, Walls
from dolfinx_sl_ma._mesh.site_tree import kd_order, site_tree, with_heights
from helpers import SMOOTH, WORLD, everywhere, p1, solved, square
from support import rough_problems as rough
from support.measures import interpolation_error, max_error, num_dofs

long = pytest.mark.long


def error(msh, exact, **arguments):
    """In interpolation errors."""
    u, _ = solved(msh, **{"g": exact} | arguments)
    return max_error(u, exact) / interpolation_error(u, exact)


def random_arms(rng, d):
    vectors = np.vstack([np.eye(d), -np.eye(d), rng.normal(size=(6, d))])
    lengths = np.linalg.norm(vectors, axis=1)
    return Arms(np.array([0, len(vectors)]), vectors, lengths, np.ones(1)), rng.normal(
        size=2 * d + 6
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("root", [0, 1e-6, 0.3, 10])
def test_a_node_sinks_until_its_subgradient_has_the_volume(d, root):
    rng = np.random.default_rng(d)
    for _ in range(10):
        arms, rises = random_arms(rng, d)
        depth = 0.0
        for _ in range(4):  # The last Newton step is not checked, but vanishes at the solution.
            found = sunk(arms, rises + depth, np.array([float(root)]))
            depth += found.depths[0]
        matrix = np.column_stack([arms.vectors, -np.ones(len(rises))])
        *slope, least = linprog(np.eye(d + 1)[d], matrix, rises, bounds=(None, None)).x
        assert everywhere(found.weights @ arms.vectors) < 1e-6
        if root < 0.1:
            assert depth == pytest.approx(least, abs=1e-9 + 10 * root)
        else:
            planes = np.column_stack([arms.vectors, -rises - depth])
            corners = HalfspaceIntersection(planes, np.array(slope)).intersections
            assert ConvexHull(corners).volume == pytest.approx(root**d, rel=1e-9)


@pytest.mark.parametrize("d", [2, 3])
def test_the_envelope_is_that_of_a_linear_program(d):
    rng = np.random.default_rng(d)
    sites = np.indices((6,) * d).reshape(d, -1).T / 5
    sites, heights = sites[kd_order(sites)], rng.normal(size=len(sites))
    points = np.vstack([rng.random((10, d)), np.full((1, d), 0.4), np.full((1, d), 2.0)])
    sight = Sight(Walls.of(np.empty((0, d, d))), sites)
    corners, weights = lowest_simplices(
        with_heights(site_tree(sites), heights), sight, points, 1e-12
    )
    lifted = np.vstack([sites.T, np.ones(len(sites))])
    expected = [linprog(heights, A_eq=lifted, b_eq=[*x, 1]).fun for x in points[:-1]]
    np.testing.assert_allclose((weights * heights[corners]).sum(axis=1)[:-1], expected, atol=1e-7)
    assert np.isnan(weights[-1]).any()


@pytest.mark.parametrize("det", [0, 1e-14])
@pytest.mark.parametrize("counts", [(8, 160), (160, 8), pytest.param((32, 320), marks=long)])
def test_a_cone_on_stretched_cells(counts, det):
    apex = (0.5, -0.1) if counts[0] < counts[1] else (-0.1, 0.5)
    assert error(mesh.create_unit_square(WORLD, *counts), rough.power(apex, 1).u, det=det) < 2


def test_a_point_mass_on_stretched_cells():
    masses, cone = PointMasses([(0.5, 0.5)], np.pi), rough.power((0.5, 0.5), 1).u
    assert error(mesh.create_unit_square(WORLD, 8, 160), cone, det=0, point_masses=masses) < 2


@pytest.mark.parametrize("n", [40, pytest.param(160, marks=long)])
def test_chords_that_end_on_an_obstacle(n):
    def height(x, least):
        along, across = 0.8 * x[0] + 0.6 * x[1] - 0.7, 0.6 * x[0] - 0.8 * x[1]
        return np.maximum(along**2 - 0.04, least) ** 2 + across**2

    arguments = {"det": 0, "obstacle": lambda x: height(x, -np.inf)}
    assert error(square(n), lambda x: height(x, 0), **arguments) < 2


@pytest.mark.parametrize("diagonal", ["right", "crossed", "left_right"])
@pytest.mark.parametrize("n", [64, pytest.param(160, marks=long)])
@pytest.mark.parametrize("width", [0.04, 0.15])
def test_a_gaussian_that_the_mesh_resolves(width, n, diagonal):
    radii, r = np.linspace(0, 1, 100_001), rough.power((0.57, 0.46), 1).u
    slopes = np.sqrt(radii**2 - 4 / np.pi * np.expm1(-((radii / width) ** 2)))
    values = cumulative_trapezoid(slopes, radii, initial=0)

    def det(x):
        return 1 + 4 / (np.pi * width**2) * np.exp(-((r(x) / width) ** 2))

    msh = square(n // (1 + (diagonal == "crossed")), diagonal=getattr(mesh.DiagonalType, diagonal))
    assert error(msh, lambda x: np.interp(r(x), radii, values), det=det) < 2


def test_a_smooth_solution_keeps_its_lines():
    with MongeAmpereProblem(p1(square(32)), det=SMOOTH.det, g=SMOOTH.u) as problem:
        problem.solve()
        state = problem._last.state
    assert state.subgradients is None
    assert state.chords is None


@long
def test_refinement_does_not_stall_at_a_pole():
    exact, arguments = rough.power((0.283, 0.617), 1.3)
    result = solve_adaptively(
        square(8), lambda u: MongeAmpereProblem(u, g=exact, **arguments), tolerance=1e-3
    )
    assert result.converged
    assert num_dofs(result.u) < 20_000
    assert max_error(result.u, exact) < 1e-3


@pytest.mark.parametrize("cut", [lambda det: det, abs], ids=["signed", "positive"])
def test_a_det_that_is_rounding_error_counts_as_0(cut):
    x, cone = ufl.SpatialCoordinate(msh := square(16)), rough.power((-0.2, 0.4), 1).u
    det = ufl.det(ufl.grad(ufl.grad(ufl.sqrt((x[0] + 0.2) ** 2 + (x[1] - 0.4) ** 2))))
    assert error(msh, cone, det=cut(det)) < 2 * error(msh, cone, det=0)


OBSTACLES = {
    "two wells": lambda x: ((4 * x[0] - 2) ** 2 - 1) ** 2 + (4 * x[1] - 2) ** 2,
    "a paraboloid": lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2,
    "a flat bottom": lambda x: np.maximum(np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3, 0),
}


@pytest.mark.parametrize("name", OBSTACLES)
@pytest.mark.parametrize("n", [10, 11, 13])
def test_an_obstacle_whose_lowest_nodes_tie(name, n):
    u, _ = solved(square(n), det=0, obstacle=OBSTACLES[name])
    (psi := p1(u.function_space.mesh)).interpolate(OBSTACLES[name])
    assert everywhere(np.maximum(u.x.array - psi.x.array, 0)) < 1e-13
    assert everywhere(10 - u.x.array) == pytest.approx(everywhere(10 - psi.x.array), abs=1e-9)
