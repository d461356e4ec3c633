"""`solve_adaptively` reaches its tolerance, with few nodes, for every kind of problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, solve_adaptively
from helpers import (
    SMOOTH,
    WORLD,
    boundary_dofs,
    coordinates,
    domain,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    parallel,
    serial,
    square,
    with_curved_edges,
)
from support import rough_problems as rough
from support import survey
from support.measures import interpolation_error, num_dofs, true_error
from support.meshes import annulus
from support.standard import SOLID, STANDARD

CENTRE = 0.4713, 0.5377
long = pytest.mark.long


def posed(exact, **arguments):
    return lambda u: MongeAmpereProblem(u, det=exact.det, g=exact.u, **arguments)


def rough_pose(problem, **arguments):
    return lambda u: MongeAmpereProblem(u, **{"g": problem.u} | problem.arguments, **arguments)


def coarse():
    return from_arrays(*grid(8, jitter=0.2))


def limit_of(result):
    (limit := result.u.copy()).x.array[:] -= result.gap.x.array
    return limit


def meets(msh, pose, exact, tolerance, **arguments):
    result = solve_adaptively(msh, pose, tolerance=tolerance, **arguments)
    assert result.converged
    assert len(result.history) > 1
    assert tolerance / 10 < true_error(limit_of(result), exact) <= 1.5 * tolerance
    return result


def test_the_result_and_its_history():
    msh, seen = coarse(), []
    before = msh.geometry.x.copy()
    result = meets(msh, posed(SMOOTH), SMOOTH.u, 1e-3, callback=seen.append)
    np.testing.assert_array_equal(msh.geometry.x, before)
    assert [step.converged for step in seen] == [False] * (len(seen) - 1) + [True]
    assert [step.history for step in seen] == [result.history[: k + 1] for k in range(len(seen))]
    for step, (nodes, estimate, seconds) in zip(seen, result.history, strict=True):
        assert (nodes, estimate) == (num_dofs(step.u), everywhere(step.estimate.x.array))
        assert WORLD.bcast(seconds) == seconds > 0
    assert seen[0].u.function_space.mesh is msh
    assert result.report.newton_iterations < seen[0].report.newton_iterations
    assert everywhere(result.gap.x.array) == 0


def test_a_mesh_that_is_fine_enough_stays():
    result = solve_adaptively(msh := coarse(), posed(SMOOTH), tolerance=1)
    assert result.converged
    assert result.u.function_space.mesh is msh


@pytest.mark.parametrize(
    ("problem", "tolerance", "nodes"),
    [
        (rough.power((0, 0), 1.4), 5e-4, 10_000),
        (rough.Rough(STANDARD["blowup"].u, {"det": STANDARD["blowup"].det}), 2e-3, 10_000),
        pytest.param(rough.Rough(STANDARD["kink"].u, {"det": 0}), 3e-3, 10_000, marks=long),
        pytest.param(rough.peak(CENTRE, 0.002), 2e-3, 30_000, marks=long),
        pytest.param(rough.point_mass(CENTRE, 2, 3), 5e-3, 20_000, marks=long),
        pytest.param(rough.obstacle(CENTRE), 5e-4, 10_000, marks=long),
        pytest.param(rough.envelope(CENTRE), 1e-3, 10_000, marks=long),
    ],
    ids=["corner", "blowup", "kink", "peak", "point mass", "obstacle", "envelope"],
)
def test_singular_problems(problem, tolerance, nodes):
    assert num_dofs(meets(coarse(), rough_pose(problem), problem.u, tolerance).u) <= nodes


@serial
@needs_gmsh
@long
def test_a_sample_of_the_survey():
    for index in range(0, 55, 4):
        problem = survey.problem(7, index, nodes=200)
        tolerance = interpolation_error(p1(problem.mesh), problem.u) / 4
        meets(problem.mesh, rough_pose(problem), problem.u, tolerance)


@long
@pytest.mark.parametrize(("name", "tolerance"), [("smooth", 2e-2), ("corner", 4e-3)])
def test_tetrahedra(name, tolerance):
    meets(mesh.create_unit_cube(WORLD, 3, 3, 3), posed(SOLID[name]), SOLID[name].u, tolerance)


@pytest.mark.parametrize(
    "arguments", [{"scheme": "frames"}, {"high_order": True}, {"clipping": "symmetric"}], ids=str
)
@long
def test_other_schemes(arguments):
    meets(coarse(), posed(SMOOTH, **arguments), SMOOTH.u, 4e-3)


@long
def test_ufl_data_that_depends_on_u_and_boundary_conditions():
    def cap(x):
        return -np.sqrt(2.5 - x[0] ** 2 - x[1] ** 2)

    def pose(u):
        (g := u.copy()).interpolate(cap)
        bc = fem.dirichletbc(g, boundary_dofs(u.function_space))
        return MongeAmpereProblem(u, det=(1 + ufl.grad(u) ** 2) ** 2 / 2.5, bcs=[bc])

    meets(coarse(), pose, cap, 1e-3)


def thin_layers():
    return annulus([0.4, 0.402, 0.405, 0.41, 0.43, 0.5, 0.65, 0.8, 1], 24)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: annulus(np.linspace(0.4, 1, 5), 24), 8e-3),
        pytest.param(lambda: annulus(np.linspace(0.4, 1, 5), 24), 2e-3, marks=long),
        pytest.param(thin_layers, 5e-3, marks=long),
    ],
)
def test_the_annulus_meets_the_tolerance_behind_its_gap(make, tolerance):
    def pose(u):
        return MongeAmpereProblem(u, det=1, g=0)

    result = meets(make(), pose, rough.annulus_limit, tolerance, snap=rough.onto_annulus)
    rim = boundary_dofs(result.u.function_space)
    r = np.hypot(*coordinates(result.u)[:2, rim])
    assert everywhere(np.minimum(np.abs(r - 0.4), np.abs(r - 1))) < 1e-12
    assert everywhere(result.u.x.array[rim]) == 0
    assert everywhere(result.gap.x.array[rim] - 0.3329 * (r < 0.7)) < 1.5 * tolerance


def test_data_that_is_not_convex_along_a_side():
    def exact(x):
        return x[1] ** 2

    def pose(u):
        return MongeAmpereProblem(u, det=0, g=lambda x: exact(x) + (x[1] == 0) * x[0] * (1 - x[0]))

    assert everywhere(meets(coarse(), pose, exact, 2e-3).gap.x.array) == pytest.approx(0.25)


def test_a_strip_that_is_one_cell_wide():
    strip = mesh.create_rectangle(WORLD, [(0, 0), (4, 0.1)], (40, 1))

    def exact(x):
        return x[0] ** 2 / 200 + 50 * x[1] * (x[1] - 0.1)

    meets(strip, lambda u: MongeAmpereProblem(u, det=1, g=exact), exact, 2e-3)


@pytest.mark.parametrize("name", ["g", "obstacle"])
def test_a_dip_between_the_nodes_is_found(name):
    def dip(x):
        centre = (0.44, 0) if name == "g" else (0.44, 0.56)
        return np.minimum(np.hypot(x[0] - centre[0], x[1] - centre[1]) ** 2 / 0.03**2 - 1, 0)

    def pose(u):
        return MongeAmpereProblem(u, **{"det": 0, "g": 0, name: dip})

    result = solve_adaptively(square(8), pose, tolerance=0.1)
    assert result.converged
    assert everywhere(result.u.x.array) > 0.9


@long
@pytest.mark.parametrize(("centre", "width"), [((0.582, 0.362), 0.002), ((0.43, 0.57), 0.001)])
def test_a_faint_peak_is_neither_missed_nor_lost(centre, width):
    def det(x):
        return 1 + 0.1 * np.exp(-(r(x) ** 2) / (2 * width**2)) / (2 * np.pi * width**2)

    r, exact = rough.power(centre, 1).u, rough.point_mass(centre, 0.1, 1).u
    result = solve_adaptively(
        square(8), lambda u: MongeAmpereProblem(u, det=det, g=exact), tolerance=1e-2
    )
    assert result.converged
    assert true_error(result.u, exact) < 1e-2


def test_a_first_mesh_whose_boundary_is_off_is_snapped_too():
    polygon = annulus(np.linspace(0.4, 1, 3), 16)
    polygon.topology.create_entities(1)
    result = solve_adaptively(
        mesh.refine(polygon)[0], posed(SMOOTH), tolerance=1, snap=rough.onto_annulus
    )
    r = np.hypot(*coordinates(result.u)[:2, boundary_dofs(result.u.function_space)])
    assert everywhere(np.minimum(np.abs(r - 0.4), np.abs(r - 1))) < 1e-12


def tilted():
    points, cells = grid(6)
    return from_arrays(
        np.column_stack([points[:, 0], 0.6 * points[:, 1], 0.8 * points[:, 1]]), cells
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: square(6, dtype=np.float32),
        lambda: with_curved_edges(*grid(6)),
        lambda: domain("slit"),
        lambda: square(1),
        tilted,
    ],
    ids=["single precision", "curved edges", "a slit", "two cells", "a tilted plane"],
)
def test_kinds_of_meshes(make):
    def exact(x):
        return np.sum(x**2, axis=0)

    meets(make(), lambda u: MongeAmpereProblem(u, det=4, g=exact), exact, 2e-3)


def test_stretched_cells_stay_stretched():
    (points, cells), A = grid(8, jitter=0.2), np.array([[30.0, 0], [40, 1]])

    def pose(u):
        return MongeAmpereProblem(
            u, det=lambda x: SMOOTH.det(y(x)) / 900, g=lambda x: SMOOTH.u(y(x))
        )

    def y(x):
        return np.linalg.solve(A, x[:2])

    stretched = meets(from_arrays(points @ A.T, cells), pose, lambda x: SMOOTH.u(y(x)), 1e-3)
    assert num_dofs(stretched.u) < 3 * num_dofs(meets(coarse(), posed(SMOOTH), SMOOTH.u, 1e-3).u)


@pytest.mark.parametrize(("length", "height"), [(2.0**-20, 2.0**30), (2.0**20, 2.0**-30)])
def test_units_do_not_matter(length, height):
    scaled = SMOOTH._replace(
        u=lambda x: height * SMOOTH.u(x / length),
        det=lambda x: (height / length**2) ** 2 * SMOOTH.det(x / length),
    )
    points, cells = grid(8, jitter=0.2)
    result = meets(from_arrays(length * points, cells), posed(scaled), scaled.u, 3e-3 * height)
    expected = meets(coarse(), posed(SMOOTH), SMOOTH.u, 3e-3)
    assert num_dofs(result.u) == pytest.approx(num_dofs(expected.u), rel=0.05)


@parallel
@pytest.mark.parametrize("mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_the_ranks_share_the_load_and_keep_their_ghosts(mode):
    corner = rough.power((0, 0), 1.4)
    result = meets(square(8, ghost_mode=mode), rough_pose(corner), corner.u, 1e-3)
    cells = result.u.function_space.mesh.topology.index_map(2)
    assert everywhere(cells.size_local) < 1.15 * cells.size_global / WORLD.size
    assert (everywhere(cells.num_ghosts) > 0) == (mode == mesh.GhostMode.shared_facet)
