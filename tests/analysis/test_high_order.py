import numpy as np
import pytest
from dolfinx import mesh

import demo_bent_square
import demo_nonconvex_data
import demo_nonconvex_lshape
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._schemes.fitted.stencil import FittedStencil
from helpers import (
    SCHEMES,
    SELF,
    WORLD,
    difference,
    domain,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    random_delaunay,
    serial,
    solved,
    square,
)
from support import gmsh_meshes, meshes, survey
from support.measures import max_error, num_dofs
from support.standard import ROUGH, STANDARD, Standard


def graded(n):
    """The cells grow sevenfold, up to about the size 1/n."""
    points, cells = grid(2 * n)
    return from_arrays(np.expm1(2 * points) / np.expm1(2), cells)


MESHES = {
    "structured": square,
    "jittered": lambda n: from_arrays(*grid(n, jitter=0.25)),
    "graded": graded,
    "non-convex": lambda n: from_arrays(*grid(n, lambda x: np.abs(x - 0.5).max(axis=0) > 0.25)),
}


def kept_error(msh, exact, **arguments):
    u, report = solved(msh, det=exact.det, g=exact.u, high_order=True, **arguments)
    assert report.high_order, report.high_order_reason
    return max_error(u, exact.u), num_dofs(u)


LOGARITHMIC = Standard(
    lambda x: np.cosh(x[0] - 0.3) - np.log(1 + x[1]),
    lambda x: np.cosh(x[0] - 0.3) / (1 + x[1]) ** 2,
)


@pytest.mark.parametrize("exact", [STANDARD["smooth"], LOGARITHMIC], ids=["smooth", "logarithmic"])
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.long
def test_fourth_order(kind, exact):
    coarse, fine = (kept_error(MESHES[kind](n), exact)[0] for n in (20, 60))
    assert np.log(coarse / fine) / np.log(3) >= 3.5


@needs_gmsh
@pytest.mark.parametrize(
    ("name", "bound", "scheme"),
    [
        *((name, 1e-8, s) for name in ("smooth", "anisotropic") for s in SCHEMES),
        ("c1", 1e-4, "frames"),
    ],
)
@pytest.mark.long
def test_accuracy_with_5000_nodes(name, bound, scheme):
    error, dofs = kept_error(gmsh_meshes.unit_square(1 / 64), STANDARD[name], scheme=scheme)
    assert dofs < 5100
    assert error < bound


@serial
@pytest.mark.long
def test_a_failure_of_ilu_does_not_cost_the_result():
    msh, problem = meshes.lshape(5), STANDARD["anisotropic"]
    msh.geometry.x[:, :2] = (msh.geometry.x[:, :2] + 1) / 2
    u, report = solved(msh, det=problem.det, g=problem.u, high_order=True)
    assert report.high_order
    assert max_error(u, problem.u) < 2e-10


@pytest.mark.parametrize("seed", range(3))
def test_a_delaunay_mesh_of_random_points_is_kept(seed):
    msh, exact = from_arrays(*random_delaunay(32, seed)), STANDARD["smooth"]
    monotone = max_error(solved(msh, det=exact.det, g=exact.u)[0], exact.u)
    assert kept_error(msh, exact)[0] < monotone / 10


@pytest.mark.parametrize("name", ["smooth", "anisotropic"])
@pytest.mark.parametrize("move", [lambda x, y: (x, y**3), lambda x, y: (x / 4 + 0.75 * y, y / 4)])
@pytest.mark.long
def test_graded_and_sheared_meshes_are_kept_on_any_ranks(move, name):
    errors = []
    for comm in (SELF, WORLD):
        msh = square(24, comm, diagonal=mesh.DiagonalType.crossed)
        msh.geometry.x[:, :2] = np.column_stack(move(*msh.geometry.x.T[:2]))
        errors.append(kept_error(msh, STANDARD[name])[0])
    assert errors[1] == pytest.approx(errors[0], rel=0.01, abs=1e-9)


@serial
@needs_gmsh
@pytest.mark.long
def test_a_sample_of_the_survey():
    problems = [survey.problem(7, index) for index in range(55)]
    ratios = [survey.solve(p, high_order=True).error / survey.solve(p).error for p in problems]
    assert max(ratios) <= 1.5
    assert np.median(ratios[:: len(survey.FAMILIES)]) <= 0.1


def test_a_nearly_degenerate_problem_on_a_structured_mesh_is_kept():
    assert kept_error(square(64), STANDARD["anisotropic"])[0] < 1e-8


@pytest.mark.parametrize("name", ["blowup", "kink", *ROUGH])
@pytest.mark.parametrize("kind", ["structured", "jittered"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.long
def test_rough_problems_lose_little(scheme, kind, name):
    msh, exact = MESHES[kind](24), (STANDARD | ROUGH)[name]
    monotone, guarded = (
        max_error(solved(msh, det=exact.det, g=exact.u, high_order=flag, scheme=scheme)[0], exact.u)
        for flag in (False, True)
    )
    assert guarded <= 1.5 * monotone


@pytest.mark.parametrize(
    ("make", "f", "g"),
    [
        (lambda: meshes.lshape(2), 0, demo_nonconvex_lshape.g),
        (lambda: meshes.disc_with_corner(2), 0, demo_nonconvex_data.g),
        pytest.param(
            lambda: gmsh_meshes.bent_square(3, 0.1), 0, demo_bent_square.g, marks=needs_gmsh
        ),
        pytest.param(lambda: gmsh_meshes.heart(0.05), 1, 0, marks=needs_gmsh),
    ],
)
def test_the_papers_hard_problems_keep_the_monotone_solution(make, f, g):
    msh = make()
    u, report = solved(msh, f=f, g=g, high_order=True)
    assert not report.high_order
    assert report.converged
    assert report.high_order_reason
    assert everywhere(u.x.array - solved(msh, f=f, g=g)[0].x.array) < 1e-12


def test_a_result_far_from_the_monotone_solution_is_not_kept():
    def u(x):
        return (x[0] + x[1]) ** 2 + 0.01 * (x[0] - x[1]) ** 2

    # One frame cannot see this Hessian, so the monotone solution is off by a fixed amount.
    _, report = solved(square(50), det=0.16, g=u, num_directions=2, high_order=True)
    assert not report.high_order
    assert "strayed" in report.high_order_reason


@pytest.mark.parametrize("name", ["smooth", "c1", "blowup"])
@pytest.mark.parametrize(("length", "shift", "size"), [(1e-6, 0, 1e9), (1e2, 5e6, 1e-10)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_same_result_and_decision_for_any_ranks_and_units(scheme, name, length, shift, size):
    exact, (points, cells) = STANDARD[name], grid(24, jitter=0.2)
    expected, decision = solved(
        from_arrays(points, cells, SELF), det=exact.det, g=exact.u, high_order=True, scheme=scheme
    )
    u, report = solved(
        from_arrays(length * points + shift, cells),
        det=lambda x: exact.det((x - shift) / length) * (size / length**2) ** 2,
        g=lambda x: size * exact.u(np.round((x - shift) / length, 11)),
        high_order=True,
        scheme=scheme,
    )
    u.x.array[:] /= size
    assert (
        report.high_order
        == decision.high_order
        == (name == "smooth" or (name, scheme) == ("c1", "frames"))
    )
    # The moment scheme's lines may differ at a few nodes.
    monotone = 1e-6 if scheme == "frames" else max_error(expected, exact.u) / 4
    assert difference(u, expected) < (1e-8 if report.high_order else monotone)


@serial
@pytest.mark.parametrize("name", ["slit", "notch", "cusp"])
def test_neighbours_never_lie_across_a_slit(name):
    nodes = Nodes(p1(domain(name)).function_space)
    stencil = FittedStencil(nodes)
    patch, near = stencil.patch, stencil.near
    centre = np.repeat(np.arange(nodes.num_owned), near.counts + 1)
    pairs = np.column_stack([centre, near.found])[stencil.fitted[centre]]
    height = patch.points[patch.cells[patch.star[patch.offsets[:-1]]], 1].mean(axis=1)
    (x0, y0), (x1, y1) = patch.points[pairs[:, 0]].T, patch.points[pairs[:, 1]].T
    opposite = ((height[pairs[:, 0]] > 0.5) != (height[pairs[:, 1]] > 0.5)) & (y0 != y1)
    crossing = x0[opposite] + ((x1 - x0) * (0.5 - y0))[opposite] / (y1 - y0)[opposite]
    assert opposite.sum() > 100
    assert crossing.max() < 0.5 + 1e-9


def test_a_strip_too_thin_for_degree_four_uses_a_lower_one():
    def u(x):
        return x[0] ** 2 + x[0] * x[1] + 2 * x[1] ** 2

    result, report = solved(
        from_arrays(*grid(16, lambda x: x[1] < 0.12)), det=7, g=u, high_order=True, scheme="frames"
    )
    assert report.high_order
    assert max_error(result, u) < 1e-10
