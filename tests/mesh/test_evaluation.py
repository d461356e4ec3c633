"""Functions are evaluated in cells that are not affine, in any precision and at any place."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import TransportProblem
from dolfinx_sl_ma._base.compat import geometry_dofmap
from dolfinx_sl_ma._mesh.evaluation import Evaluator, values_in_cells
from helpers import WORLD, domain, everywhere, p1, square

KINDS = ["quadrilateral", "hexahedron", "triangle", "tetrahedron"]


def bent_mesh(kind, dtype=np.float64, corner=0.0, size=1.0, n=3):
    """A bent square or cube. Its simplices are curved, and its vertices numbered at random."""
    create = mesh.create_unit_cube if kind.endswith("hedron") else mesh.create_unit_square
    d = 3 if kind.endswith("hedron") else 2
    flat = create(MPI.COMM_SELF, *[n] * d, mesh.CellType[kind])
    degree = 2 if kind in ("triangle", "tetrahedron") else 1
    V = fem.functionspace(flat, ("Lagrange", degree))
    x = V.tabulate_dof_coordinates()[:, :d]
    x = corner + size * (x + 0.1 * np.sin(3 * np.roll(x, 1, axis=1) + x))
    order = np.random.default_rng(0).permutation(len(x))
    cells, x = np.argsort(order)[V.dofmap.list], x[order].astype(dtype)
    part = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", kind, degree, shape=(d,), dtype=dtype)
    return mesh.create_mesh(WORLD, cells=cells[part], x=x[part], e=ufl.Mesh(element))


def points_in_cells(msh):
    """Each cell's nodes, and a point inside it."""
    nodes = msh.geometry.x[geometry_dofmap(msh), : msh.topology.dim].astype(np.float64)
    weights = np.arange(1.0, nodes.shape[1] + 1)
    points = np.hstack([nodes, (weights / weights.sum() @ nodes)[:, None]])
    return points.reshape(-1, nodes.shape[2]), np.repeat(np.arange(len(nodes)), points.shape[1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "corner", "size"),
    [(np.float32, 0, 1), (np.float32, 100, 1), (np.float64, 1e11, 1), (np.float64, 1e-9, 1e-20)],
)
def test_a_linear_function_is_reproduced(kind, dtype, corner, size):
    msh = bent_mesh(kind, dtype, corner, size)
    degree = msh.ufl_domain().ufl_coordinate_element().degree
    u = fem.Function(fem.functionspace(msh, ("Lagrange", degree)), dtype=dtype)

    def linear(x):
        return ((x[..., :2].astype(np.float64) - corner) / size) @ [1, 2]

    u.x.array[u.function_space.dofmap.list] = linear(msh.geometry.x[geometry_dofmap(msh)])
    points, cells = points_in_cells(msh)
    error = values_in_cells(u, points, cells)[:, 0] - linear(points)
    assert np.abs(everywhere(error)).max() < 1e-12 + 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_kinds_of_element_agree_with_dolfinx(kind, dtype):
    def functions(dtype):
        msh = bent_mesh(kind, dtype, n=2)
        d = msh.topology.dim

        def element(family, degree, **options):
            return basix.ufl.element(family, kind, degree, dtype=dtype, **options)

        vector, curl = element("Lagrange", 3, shape=(d,)), element("N1E", 2)
        tensor = element("DG", 1, shape=(d, d), symmetry=True)
        mixed = basix.ufl.mixed_element([curl, vector])
        for e in (element("DG", 0), vector, tensor, curl, element("RT", 2), mixed):
            u = fem.Function(fem.functionspace(msh, e), dtype=dtype)
            u.x.array[:] = np.sin(np.arange(len(u.x.array)))
            yield from (u.sub(0), u.sub(1)) if e is mixed else [u]

    for u, double in zip(functions(dtype), functions(np.float64), strict=True):
        points, cells = points_in_cells(double.function_space.mesh)
        found = values_in_cells(u, points, cells)
        if len(cells):
            x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
            expected = double.eval(x, cells.astype(np.int32))
            tolerance = (1e-9 + 1e3 * np.finfo(dtype).eps) * np.abs(expected).max()
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_points_far_outside_their_cells_have_finite_values():
    u = p1(bent_mesh("quadrilateral"))
    u.x.array[:] = 1
    points, cells = points_in_cells(u.function_space.mesh)
    np.testing.assert_allclose(values_in_cells(u, 30 * points[::-1], cells), 1)


def test_a_target_on_single_precision_quadrilaterals():
    def density(x):
        return 1 + x[0]

    quads = mesh.create_unit_square(WORLD, 20, 20, mesh.CellType.quadrilateral, dtype=np.float32)
    function = fem.Function(fem.functionspace(quads, ("Lagrange", 1)), dtype=np.float32)
    function.interpolate(density)
    msh, distances = square(8), []
    for target in (function, density):
        with TransportProblem(p1(msh), source=1.0, target=target) as problem:
            problem.solve()
            distances.append(problem.wasserstein_distance())
    assert distances[0] == pytest.approx(distances[1], rel=1e-4)


@pytest.mark.parametrize("name", ["hole", "islands", "cusp"])
def test_a_point_outside_gets_the_nearest_cell(name):
    msh, rng = domain(name), np.random.default_rng(WORLD.rank)
    points, evaluator = rng.uniform(-0.2, 1.2, (300, 2)), Evaluator(msh)
    nearest = evaluator.evaluate(points, lambda x, _: x, 2, np.inf, extrapolate=False)
    corners = np.vstack(WORLD.allgather(msh.geometry.x[geometry_dofmap(msh), :2]))
    tails, sides = corners.reshape(-1, 2), (np.roll(corners, 1, axis=1) - corners).reshape(-1, 2)
    offsets = points[:, None] - tails
    along = np.clip((offsets * sides).sum(axis=2) / (sides**2).sum(axis=1), 0, 1)
    to_edges = np.linalg.norm(offsets - along[..., None] * sides, axis=2).min(axis=1)
    turns = (offsets[..., 0] * sides[:, 1] - offsets[..., 1] * sides[:, 0]).reshape(
        len(points), -1, 3
    )
    inside = ((turns > 0).all(axis=2) | (turns < 0).all(axis=2)).any(axis=1)
    near = np.isfinite(evaluator.evaluate(points, lambda x, _: x, 2, reach=0.05)[:, 0])
    np.testing.assert_array_equal(evaluator.contains(points), inside)
    np.testing.assert_array_equal(near, inside | (to_edges < 0.05 * np.sqrt(2)))
    np.testing.assert_allclose(
        np.linalg.norm(nearest - points, axis=1), to_edges * ~inside, atol=1e-14
    )


def test_a_point_outside_a_solid_gets_the_nearest_cell():
    points = np.random.default_rng(WORLD.rank).uniform(-0.5, 1.5, (200, 3))
    evaluator = Evaluator(mesh.create_unit_cube(WORLD, 3, 4, 2))
    nearest = evaluator.evaluate(points, lambda x, _: x, 3, np.inf, extrapolate=False)
    np.testing.assert_allclose(nearest, points.clip(0, 1), atol=1e-14)
