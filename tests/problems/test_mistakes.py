"""Bad input gets an error that names the cause, on every rank."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem
from helpers import WORLD, from_arrays, grid, p1, solved, square


@pytest.fixture(scope="module")
def msh():
    return square(8)


def at(point, value):
    return lambda x: np.where(np.hypot(x[0] - point[0], x[1] - point[1]) < 1e-9, value, 1.0)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"f": at((0.25, 0.5), -1e-6)}, ValueError, r"f is negative at 1 .* \(0.25, 0.5\)"),
        ({"f": None, "det": -1e-30}, ValueError, "det is negative at 49 "),
        ({"f": at((0.25, 0.5), np.nan)}, ValueError, r"f is not finite .* \(0.25, 0.5\)"),
        ({"f": np.inf}, ValueError, "f is not finite"),
        ({"g": at((1, 1), np.inf)}, ValueError, r"g is not finite .* \(1, 1\)"),
        ({"det": 1}, ValueError, "exactly one of f and det, not both"),
        ({"f": None}, ValueError, "exactly one of f and det, but neither"),
        ({"g": None}, ValueError, "exactly one of g and bcs"),
        ({"bcs": []}, ValueError, "exactly one of g and bcs"),
        ({"g": None, "bcs": []}, ValueError, "32 boundary node"),
        ({"g": None, "bcs": [0.0]}, TypeError, "list of DirichletBC"),
        ({"f": "1"}, TypeError, "f must be a real number"),
        ({"f": 1j}, TypeError, "f must be a real number"),
        ({"f": np.ones(81)}, TypeError, "f must be a real number"),
        ({"f": lambda x: 1j * x[0]}, TypeError, "real numbers"),
        ({"f": lambda x: None}, TypeError, "real numbers"),
        ({"g": lambda x: x}, ValueError, "one value per point"),
        ({"num_directions": 7}, ValueError, "positive and even"),
        ({"num_directions": 0}, ValueError, "positive and even"),
        ({"num_directions": 8.5}, TypeError, "integer"),
        ({"num_directions": 7 if WORLD.rank == 0 else 8}, ValueError, "positive and even"),
        ({"num_directions": 10**12}, ValueError, r"needs at least \S+ GB"),
        ({"stencil_width": 0}, ValueError, "stencil_width must be a positive"),
        ({"stencil_width": np.nan}, ValueError, "stencil_width must be a positive"),
        ({"stencil_width": at((0.5, 0.5), -1)}, ValueError, r"not positive .* \(0.5, 0.5\)"),
        ({"scheme": "moment"}, ValueError, 'must be "moments", "frames" or None'),
        ({"scheme": "moments", "stencil_width": 0.2}, ValueError, "does not take stencil_width"),
        ({"scheme": "moments", "num_directions": 8}, ValueError, "does not take num_directions"),
        ({"scheme": "moments", "clipping": "symmetric"}, ValueError, "does not take clipping"),
        ({"clipping": "both"}, ValueError, "one-sided"),
        ({"high_order": "yes"}, TypeError, "True or False"),
        ({"petsc_options": ["snes_monitor"]}, TypeError, "dictionary"),
        ({"petsc_options": {"ksp_type": "nonsense"}}, ValueError, "nonsense"),
        ({"petsc_options_prefix": "-a"}, ValueError, "starts with a letter"),
        ({"guess": at((0.5, 0.5), np.nan)}, ValueError, "initial guess"),
    ],
)
def test_bad_arguments(msh, arguments, kind, message):
    with pytest.raises(kind, match=message):
        solved(msh, **({"f": 1, "g": 0} | arguments))


def test_a_mean_over_cells_does_not_hide_a_negative_value(msh):
    f = fem.Function(fem.functionspace(msh, ("DG", 0)))
    f.interpolate(lambda x: np.where(np.hypot(x[0] - 0.46, x[1] - 0.42) < 0.02, -1.0, 9.0))
    with pytest.raises(ValueError, match="negative at 3 "):
        solved(msh, f=f, g=0)


def test_bcs_that_do_not_fit(msh):
    V = p1(msh).function_space

    def bcs(where, space=V):
        return [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, where), space)]

    with pytest.raises(ValueError, match=r"23 boundary node.* free.* at \(0.125, 0\)"):
        solved(msh, f=1, bcs=bcs(lambda x: x[0] < 0.01))
    with pytest.raises(ValueError, match="49 interior node"):
        solved(msh, f=1, bcs=bcs(lambda x: x[0] < 2))
    with pytest.raises(ValueError, match="another mesh"):
        solved(msh, f=1, bcs=bcs(lambda x: x[0] < 2, p1(square(8)).function_space))


def test_expressions_that_do_not_fit(msh):
    other = square(8)
    for data, message in [
        (p1(other), "another mesh"),
        (1 + ufl.SpatialCoordinate(other)[0], "another mesh"),
        (ufl.SpatialCoordinate(msh), "scalar"),
        (fem.Constant(msh, (1.0, 2.0)), "scalar"),
        (ufl.TestFunction(p1(msh).function_space), "test or trial"),
    ]:
        with pytest.raises(ValueError, match=message):
            solved(msh, f=data, g=0)


def test_unknowns_that_do_not_fit(msh):
    element = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element([element, element])))
    elements = [("P", 2), ("DG", 1), ("DG", 0), ("CR", 1), ("P", 1, (2,))]
    for u in [mixed, mixed.sub(0), *(fem.Function(fem.functionspace(msh, e)) for e in elements)]:
        with pytest.raises(ValueError, match="scalar, continuous P1"):
            MongeAmpereProblem(u, f=1, g=0)
    V = p1(msh).function_space
    with pytest.raises(TypeError, match=r"must be a dolfinx\.fem\.Function"):
        MongeAmpereProblem(V, f=1, g=0)
    with pytest.raises(ValueError, match="complex"):
        MongeAmpereProblem(fem.Function(V, dtype=np.complex128), f=1, g=0)


def test_a_complex_build(msh, monkeypatch):
    u = p1(msh)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match=r"real \(not complex\) build"):
        MongeAmpereProblem(u, f=1, g=0)


def moved_centre(to):
    points, cells = grid(4)
    points[12] = to
    return from_arrays(points, cells)


def bent():
    points, cells = grid(4)
    return from_arrays(np.column_stack([points, 1e-4 * points[:, 0] ** 2]), cells)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: square(4, cell_type=mesh.CellType.quadrilateral), "quadrilateral"),
        (lambda: mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron), "hexahedron"),
        (bent, "non-planar"),
        (lambda: moved_centre((0.5, 0.25)), "zero area"),
        (lambda: moved_centre((0.375, 0.25)), "zero area"),
        (lambda: moved_centre((0.45, 0.1)), "folds over itself"),
    ],
)
def test_meshes_that_do_not_fit(make, message):
    with pytest.raises(ValueError, match=message):
        solved(make(), f=1, g=0)


def test_calls_out_of_order(msh):
    with MongeAmpereProblem(p1(msh), f=1, g=0) as problem, pytest.raises(ValueError, match="first"):
        problem.boundary_gap()
    problem.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        problem.solve()
