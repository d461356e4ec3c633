"""A det that peaks between the nodes, point masses and obstacles."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import ConvexHull

from dolfinx_sl_ma import MongeAmpereProblem, Picture, PointMasses
from dolfinx_sl_ma._data.given_det import GivenDet
from dolfinx_sl_ma._mesh.nodes import Nodes
from helpers import (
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
    square,
)
from support import rough_problems as rough
from support.measures import interpolation_error, max_error, minimum
from support.meshes import cube_grid
from support.random_meshes import rotation

CENTRE, IN_CUBE = (0.4713, 0.5377), (0.47, 0.53, 0.45)


def solution(msh, **arguments):
    with MongeAmpereProblem(u := p1(msh), **arguments) as problem:
        problem.solve()
    return u, problem.report


def error(msh, problem, **arguments):
    """In interpolation errors."""
    u, report = solution(msh, **{"g": problem.u} | problem.arguments | arguments)
    assert report.newton_iterations <= 40
    return max_error(u, problem.u) / interpolation_error(u, problem.u)


def jittered(n=24):
    return from_arrays(*grid(n, jitter=0.2))


@pytest.mark.parametrize(
    "centre", [CENTRE, (0.5, 0.5), (0.03, 0.61)], ids=["anywhere", "a node", "the rim"]
)
@pytest.mark.parametrize(
    ("kind", "size"), [(rough.peak, 0.002), (rough.peak, 0.04), (rough.power, 1.25)]
)
def test_peaks(centre, kind, size):
    assert error(square(24), kind(centre, size)) < 4


@pytest.mark.parametrize("width", [0.002, 0.02, 0.04, 0.06, 0.1])
def test_the_nodes_have_the_mass_of_a_peak(width):
    """Its top alone, integrated, would leave out what the nodes miss on its flanks."""
    V, det = p1(square(24)).function_space, rough.peak(CENTRE, width).arguments["det"]
    nodes = Nodes(V)
    values = GivenDet("det", det, V).read_with_peaks(nodes)[0]
    t = (np.arange(1500) + 0.5) / 1500
    hats = np.minimum(24 * np.minimum(t, 1 - t), 1)
    expected = hats @ det(np.array(np.meshgrid(t, t)).reshape(2, -1)).reshape(1500, -1) @ hats
    assert nodes.mean(nodes.padded(values)) == pytest.approx(expected / 1500**2, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "problem", [rough.peak(IN_CUBE, 0.005), rough.power(IN_CUBE, 1.25), rough.envelope(IN_CUBE)]
)
def test_tetrahedra(problem):
    assert error(mesh.create_unit_cube(WORLD, 8, 8, 8), problem) < 3


@pytest.mark.long
@pytest.mark.parametrize("form", ["f", "UFL", "UFL with functions"])
def test_forms_of_a_peak(form):
    msh, (u, arguments) = jittered(12), rough.peak(CENTRE, 0.004)
    offset, two = ufl.SpatialCoordinate(msh) - ufl.as_vector(CENTRE), p1(msh)
    two.interpolate(lambda x: 2 * x[0])
    det = 0.004**2 / (ufl.dot(offset, offset) + 0.004**2) ** 2
    given = {
        "f": {"f": lambda x: 2 * np.sqrt(arguments["det"](x))},
        "UFL": {"det": det},
        "UFL with functions": {"det": det * two.dx(0) * fem.Constant(msh, 0.5)},
    }[form]
    expected = solution(msh, g=u, **arguments)[0]
    assert everywhere(solution(msh, g=u, **given)[0].x.array - expected.x.array) < 1e-5


@pytest.mark.parametrize("as_function", [False, True])
def test_a_value_at_one_node_alone_is_a_point_mass(as_function):
    msh, cone = square(24), rough.point_mass((0.5, 0.5), np.pi, 0)

    def spike(x):
        return (cone.u(x) < 1e-9) * np.pi * 24**2

    (function := p1(msh)).interpolate(spike)
    assert error(msh, cone._replace(arguments={"det": function if as_function else spike})) < 1.5


def gaussian(x, centre, width, exp=np.exp):
    squares = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
    return exp(-squares / (2 * width**2)) / (2 * np.pi * width**2)


def depth(msh, **arguments):
    return -minimum(solution(msh, g=0, **arguments)[0])


@pytest.mark.parametrize("n", [8, 32])
@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(0.2, 0.8, (3, 2)).tolist())
def test_a_peak_without_tails_is_found_on_a_coarse_mesh(n, centre):
    expected = depth(square(n), det=1, point_masses=PointMasses([centre]))
    found = depth(square(n), det=lambda x: 1 + gaussian(x, centre, 0.002))
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["a pole on the boundary nearby", "a factor in u"])
def test_a_peak_is_integrated_with(kind):
    u, centre = p1(msh := square(32)), (0.42, 0.047)
    x = ufl.SpatialCoordinate(msh)
    floor, factor = (1, ufl.exp(1e-6 * u)) if "factor" in kind else (1 + 0.01 / x[1] ** 0.5, 1)
    det = (floor + gaussian(x, centre, 0.004, ufl.exp)) * factor
    with MongeAmpereProblem(u, det=det, g=0) as problem:
        problem.solve()
    expected = depth(msh, det=floor, point_masses=PointMasses([centre]))
    assert -minimum(u) == pytest.approx(expected, rel=0.02)


def test_a_picture_that_is_finer_than_the_mesh_keeps_its_mass():
    dots, one = np.random.default_rng(0).random((256, 256)) < 0.1, np.zeros((128, 128))
    dithered = depth(square(16), det=Picture(dots / dots.mean()))
    assert dithered == pytest.approx(depth(square(16), det=1), rel=0.03)
    one[60, 52] = 128**2
    expected = depth(square(16), det=0, point_masses=PointMasses([(52.5 / 128, 67.5 / 128)]))
    assert depth(square(16), det=Picture(one)) == pytest.approx(expected, rel=0.01)


def test_a_thin_ring_is_followed():
    r, width = rough.power(CENTRE, 1).u, 0.001

    def det(x):
        return np.exp(-((r(x) - 0.3) ** 2) / (2 * width**2)) / (width * (2 * np.pi) ** 0.5 * 0.6)

    assert error(square(32), rough.Rough(lambda x: np.maximum(r(x) - 0.3, 0), {"det": det})) < 2


@pytest.mark.parametrize("radius", [0.05, 0.1])
def test_a_disc_that_is_a_few_cells_wide(radius):
    r = rough.power(CENTRE, 1).u

    def u(x):
        return np.where(r(x) < radius, r(x) ** 2 / (2 * radius), r(x) - radius / 2)

    assert error(square(40), rough.Rough(u, {"det": lambda x: (r(x) < radius) / radius**2})) < 4


def test_a_pole_that_is_barely_integrable():
    assert error(square(16), rough.power(CENTRE, 1.05)) < 4


def test_a_pole_without_an_integral_draws_a_warning():
    with pytest.warns(UserWarning, match="no finite integral"):
        solution(square(8), det=lambda x: ((x[0] - 0.47) ** 2 + (x[1] - 0.53) ** 2) ** -1.5, g=0)


@pytest.mark.parametrize("det", [0, 3])
@pytest.mark.parametrize("make", [jittered, lambda: domain("hole"), lambda: domain("slit")])
def test_a_point_mass(make, det):
    assert error(make(), rough.point_mass((0.21, 0.77), 2, det)) < 3


def test_several_masses_make_a_polyhedron():
    """The roof max(|x − ½| − ¼, |y − ½|) has a mass of 1 at each end of its ridge."""

    def roof(x):
        return np.maximum(np.abs(x[0] - 0.5) - 0.25, np.abs(x[1] - 0.5))

    u, _ = solution(jittered(), det=0, g=roof, point_masses=PointMasses([(0.25, 0.5), (0.75, 0.5)]))
    assert max_error(u, roof) < 1 / 24


def test_nodes_behind_a_gap_do_not_count():
    """Two islands, of which the other lies far lower."""
    cone = rough.point_mass((0.22, 0.52), 2, 0)
    assert (
        error(domain("islands"), cone._replace(u=lambda x: np.where(x[0] < 0.5, cone.u(x), -1))) < 3
    )


def test_a_mass_adds_to_a_det_that_depends_on_u():
    (exact, arguments), u = rough.point_mass(CENTRE, 2, 3), p1(jittered())
    (known := p1(u.function_space.mesh)).interpolate(exact)
    with MongeAmpereProblem(u, g=exact, **arguments | {"det": 3 * ufl.exp(u - known)}) as problem:
        problem.solve()
    assert max_error(u, exact) < 3 * interpolation_error(u, exact)


@pytest.mark.parametrize(
    "problem", [rough.envelope(CENTRE), rough.obstacle(CENTRE)], ids=["det = 0", "det = 1"]
)
@pytest.mark.parametrize(("scheme", "bound"), [("moments", 3), ("frames", 12)])
def test_obstacles(problem, scheme, bound):
    assert error(jittered(), problem, scheme=scheme, high_order=True) < bound


@pytest.mark.parametrize("d", [2, 3])
def test_an_envelope_is_convex_along_the_boundary_too(d):
    def psi(x):
        return np.sin(9 * x[0] + x[2]) * np.cos(7 * x[1])

    turn = rotation(np.random.default_rng(0), d)
    points, cells = grid(12, jitter=0.2) if d == 2 else cube_grid((5, 5, 5))
    with MongeAmpereProblem(u := p1(from_arrays(points @ turn, cells)), det=0, obstacle=psi) as p:
        p.solve()
        gap = p.boundary_gap().x.array
    heights = psi(np.pad(points @ turn, ((0, 0), (0, 3 - d))).T)
    planes = ConvexHull(np.column_stack([points @ turn, heights])).equations
    planes, x = planes[planes[:, d] < -1e-6], coordinates(u)
    hull = (-(x[:d].T @ planes[:, :d].T + planes[:, -1]) / planes[:, d]).max(axis=1)
    on_boundary = boundary_dofs(u.function_space)
    assert everywhere((u.x.array - hull)[on_boundary]) < 1e-10
    assert everywhere(gap) == 0
    assert everywhere((hull - psi(x))[on_boundary]) > 1


@pytest.mark.parametrize(("outside", "message"), [(1e20, "so far above"), (np.inf, "obstacle is")])
def test_an_obstacle_that_is_endless_on_the_whole_boundary_is_refused(outside, message):
    r = rough.power(CENTRE, 1).u
    with pytest.raises(ValueError, match=f"{message}.*Mesh only the region"):
        solution(square(12), det=0, obstacle=lambda x: np.where(r(x) < 0.3, r(x), outside))


def test_an_obstacle_bounds_the_boundary_values_and_may_be_infinite():
    def psi(x):
        return np.where(x[0] < 0.3, -1.0, np.inf)

    u, _ = solution(square(10), det=0, g=0, obstacle=psi)
    x = coordinates(u)
    assert np.all(u.x.array <= psi(x))
    assert (
        everywhere(
            u.x.array[np.isclose(x[1], 0.5)]
            - np.maximum(x[0] - 1, -0.8)[np.isclose(x[1], 0.5)] / 0.8
        )
        < 0.03
    )


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter(factor):
    def scaled(s):
        (msh := square(12)).geometry.x[:] *= s
        masses, psi = (
            PointMasses([np.multiply(CENTRE, s)], s**2),
            lambda x: s * s * (x[0] / s - 0.4),
        )
        return solution(msh, det=1, g=0, point_masses=masses, obstacle=psi)[0].x.array / s**2

    assert everywhere(scaled(factor) - scaled(1.0)) < 1e-4


@parallel
def test_the_ranks_do_not_matter():
    exact, arguments = rough.point_mass((0.21, 0.77), 2, 3)
    u, whole = (solution(domain("hole", comm), g=exact, **arguments)[0] for comm in (WORLD, SELF))
    assert difference(u, whole) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        (
            {"point_masses": PointMasses([(0.2, 0.2), (0.5, 0.5)])},
            ValueError,
            "row 1, lies outside",
        ),
        ({"point_masses": PointMasses([(0.2, 0.2, 0.1)])}, ValueError, "outside"),
        ({"point_masses": PointMasses([(1, 0.31)])}, ValueError, "on the boundary"),
        ({"point_masses": [(0.2, 0.2)]}, TypeError, "must be PointMasses"),
        (
            {"point_masses": PointMasses([(0.2, 0.2)]), "scheme": "frames"},
            ValueError,
            "no point_masses",
        ),
        ({"obstacle": lambda x: np.where(x[0] > 0.9, np.nan, 0)}, ValueError, "obstacle is NaN"),
        ({"obstacle": "x"}, TypeError, "obstacle must be"),
    ],
)
def test_mistakes(arguments, kind, message):
    with pytest.raises(kind, match=message):
        solution(domain("hole"), det=1, g=0, **arguments)
