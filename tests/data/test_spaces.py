"""Functions and boundary conditions are read rightly, however their spaces are numbered."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem
from helpers import WORLD, boundary_dofs, coordinates, everywhere, p1, solved

P1, P2 = (element("P", "triangle", degree) for degree in (1, 2))
VECTOR = element("P", "triangle", 1, shape=(2,))
QUADRATURE = quadrature_element("triangle", degree=2)


def plane(x):
    return 1 + x[0] + 2 * x[1]


@pytest.fixture(scope="module", params=[mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def msh(request):
    return mesh.create_rectangle(WORLD, [[0, 0], [1.5, 1]], [9, 7], ghost_mode=request.param)


def mixed(msh, *parts):
    return fem.functionspace(msh, mixed_element(list(parts)))


def collapsed(msh):
    return mixed(msh, VECTOR, P1).sub(0).collapse()[0].sub(1).collapse()[0]


def filled(space, *path):
    """The part at this path of a function that is `plane` there, and -7 elsewhere."""
    part = fem.Function(space)
    part.x.array[:] = -7
    for index in path:
        part = part.sub(index)
    part.interpolate(plane)
    part.x.scatter_forward()
    return part


def functions(msh):
    yield filled(collapsed(msh))
    yield filled(mixed(msh, P2, P1).sub(1).collapse()[0])
    yield filled(fem.functionspace(msh, VECTOR), 1)
    yield filled(mixed(msh, VECTOR, P1), 0, 1)
    yield filled(mixed(msh, P2, P1), 0)
    for family in [("DG", 1), ("CR", 1), ("P", 4)]:
        yield filled(fem.functionspace(msh, family))
    flux = fem.Function(fem.functionspace(msh, ("BDM", 1)))
    flux.interpolate(lambda x: np.array([0 * x[0], plane(x)]))
    yield flux[1]


def assert_reads_the_plane(V, **data):
    u, expected = fem.Function(V), fem.Function(V)
    for unknown, arguments in ((u, data), (expected, {"f": plane, "g": plane})):
        with MongeAmpereProblem(unknown, num_directions=8, **arguments) as problem:
            problem.solve()
    assert everywhere(u.x.array - expected.x.array) < 1e-7


@pytest.mark.parametrize("space", [collapsed, lambda msh: p1(msh).function_space])
def test_functions_alone_and_in_expressions(msh, space):
    V = space(msh)
    for function in functions(msh):
        assert_reads_the_plane(V, f=function, g=2 * function - function)


def test_a_collapsed_space_is_numbered_differently(msh):
    assert everywhere(coordinates(p1(msh))[:, :20] - coordinates(filled(collapsed(msh)))[:, :20])


def conditions(msh):
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    for space in (collapsed(msh), fem.functionspace(msh, P2), fem.functionspace(msh, ("P", 4))):
        yield fem.dirichletbc(filled(space), boundary_dofs(space))
    for part in (fem.functionspace(msh, VECTOR).sub(1), mixed(msh, P2, VECTOR).sub(1).sub(0)):
        own = part.collapse()[0]
        dofs = fem.locate_dofs_topological((part, own), 1, facets)
        yield fem.dirichletbc(filled(own), dofs, part)
    broken = fem.functionspace(msh, ("DG", 1))
    rim = fem.locate_dofs_geometrical(
        broken, lambda x: np.prod(x[:2].T * ([1.5, 1] - x[:2].T), 1) < 1e-9
    )
    yield fem.dirichletbc(filled(broken), rim)


@pytest.mark.parametrize("space", [collapsed, lambda msh: p1(msh).function_space])
def test_boundary_conditions(msh, space):
    V = space(msh)
    overruled = fem.dirichletbc(5.0, boundary_dofs(V), V)
    for bc in conditions(msh):
        assert_reads_the_plane(V, f=plane, bcs=[overruled, bc])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (VECTOR, r"W.sub\(i\)"),
        (mixed_element([P1, P1]), r"W.sub\(i\)"),
        (element("RT", "triangle", 1), r"W.sub\(i\)"),
        (QUADRATURE, r"W.sub\(i\)"),
        (element("CR", "triangle", 1), "dofs at the nodes"),
    ],
    ids=["vector", "mixed", "RT", "quadrature", "CR"],
)
def test_conditions_without_nodal_values_are_refused(msh, kind, message):
    space = fem.functionspace(msh, kind)
    with pytest.raises(ValueError, match=message):
        solved(msh, f=1, bcs=[fem.dirichletbc(fem.Function(space), boundary_dofs(space))])


def test_quadrature_data_is_refused(msh):
    q, w = (
        fem.Function(V)
        for V in (fem.functionspace(msh, QUADRATURE), mixed(msh, VECTOR, QUADRATURE))
    )
    u = p1(msh)
    for data in (q, 1 + q, w.sub(1), ufl.split(w)[1], w**2, q * u):
        with pytest.raises(ValueError, match="Project it"):
            MongeAmpereProblem(u, f=data, g=0)


def test_what_has_nodal_values_beside_quadrature_data_is_read(msh):
    w = fem.Function(mixed(msh, P1, QUADRATURE))
    at_vertices = fem.Function(
        fem.functionspace(
            msh, quadrature_element("triangle", points=np.eye(3, 2, -1), weights=np.ones(3) / 6)
        )
    )
    at_vertices.x.array[:] = plane(coordinates(at_vertices))
    part = w.function_space.sub(0)
    V = p1(msh).function_space
    w.x.array[part.dofmap.list] = plane(V.tabulate_dof_coordinates().T)[V.dofmap.list]
    assert_reads_the_plane(V, f=ufl.split(w)[0], g=at_vertices)
