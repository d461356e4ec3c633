"""Every form of data gives the same result."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import SMOOTH, boundary_dofs, coordinates, domain, everywhere, p1, solved, wavy

STENCIL = {"stencil_width": 0.3, "num_directions": 8}


@pytest.fixture(scope="module")
def msh():
    return domain("L")


def interpolated(msh, element, values):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(values)
    return function


def assert_same(msh, first, *others):
    expected = solved(msh, **(STENCIL | first))[0].x.array
    for other in others:
        assert everywhere(solved(msh, **(STENCIL | other))[0].x.array - expected) < 1e-7, other


def test_forms_of_a_constant(msh):
    twos = [2, np.int32(2), np.float32(2), np.array(2.0), fem.Constant(msh, 2.0), ufl.as_ufl(2)]
    twos += [lambda x: 2, lambda x: np.full((1, x.shape[1]), 2), 2 * fem.Constant(msh, 1.0)]
    twos += [interpolated(msh, ("DG", 0), lambda x: 2 + 0 * x[0])]
    assert_same(
        msh,
        {"det": 1.0, "g": 2.0, "stencil_width": 2.0},
        *({"f": two, "g": two, "stencil_width": two} for two in twos),
    )


@pytest.mark.parametrize("name", ["f", "det", "g", "stencil_width"])
def test_forms_of_varying_data(msh, name):
    def field(x):
        return 0.2 + x[0] * x[1] / 3

    rest = {key: 1 for key in ("f", "g") if key != name.replace("det", "f")}
    forms = [field, field(ufl.SpatialCoordinate(msh))]
    forms += [interpolated(msh, e, field) for e in [("P", 1), ("P", 2), ("P", 3), ("DG", 2)]]
    assert_same(msh, *(rest | {name: form} for form in forms))


def test_bcs_in_pieces(msh):
    V = p1(msh).function_space
    dofs = boundary_dofs(V)
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    bcs = [fem.dirichletbc(interpolated(msh, ("P", 1), wavy), dofs), fem.dirichletbc(2.0, top, V)]
    assert_same(
        msh,
        {"f": 1, "g": lambda x: np.where(np.isclose(x[1], 1), 2, wavy(x))},
        {"f": 1, "bcs": bcs},
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("degree", [1, 2])
def test_values_where_data_does_not_matter_are_harmless(msh, bad, degree):
    f, g = (interpolated(msh, ("P", degree), field) for field in (SMOOTH.det, wavy))
    on_boundary = np.isin(np.arange(len(f.x.array)), boundary_dofs(f.function_space))
    f.x.array[on_boundary], g.x.array[~on_boundary] = bad, bad
    before = f.x.array.copy()
    assert_same(msh, {"f": SMOOTH.det, "g": wavy}, {"f": f, "g": g}, {"f": abs(f), "g": 2 * g - g})
    np.testing.assert_array_equal(f.x.array, before)


def test_an_expression_may_be_infinite_on_the_boundary(msh):
    def det(x):
        return 1 / (2 - x[0] - x[1])

    assert_same(msh, {"det": det, "g": 0}, {"det": det(ufl.SpatialCoordinate(msh)), "g": 0})


@pytest.mark.parametrize("name", ["f", "det"])
@pytest.mark.parametrize("size", [0, 1])
def test_negative_rounding_counts_as_zero(msh, name, size):
    def clean(x):
        return size * np.maximum(x[0] - 0.7, 0)

    noisy = {name: lambda x: np.where(clean(x) > 0, clean(x), -3e-16), "g": wavy}
    assert_same(msh, {name: clean, "g": wavy}, noisy)


def test_boundary_values_are_exactly_g(msh):
    u, _ = solved(msh, f=1, g=lambda x: np.round(7 * wavy(x)) / 7)
    dofs = boundary_dofs(u.function_space)
    assert everywhere((u.x.array - np.round(7 * wavy(coordinates(u))) / 7)[dofs]) == 0
