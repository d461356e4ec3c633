"""The pictures show the right values at the right places, on rank 0 alone."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dolfinx_sl_ma import (
    MongeAmpereProblem,
    PointMasses,
    TransportProblem,
    plot,
    solve_adaptively,
)
from helpers import WORLD, domain, p1, square

GREY = {"cmap": "gray", "vmin": 0, "vmax": 1, "levels": 0}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def colours(ax, *points):
    """The red, green and blue that are drawn at some points, from 0 to 1."""
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    columns, rows = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns, :3] / 255


def field(msh, element, values):
    u = fem.Function(fem.functionspace(msh, element), name="height", dtype=msh.geometry.x.dtype)
    u.interpolate(values)
    return u


@pytest.mark.parametrize("cell_type", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 3), ("DG", 0), ("DG", 2)])
def test_a_function_has_its_values(ax, cell_type, element):
    u = field(square(24, cell_type=cell_type), element, lambda x: x[0] * (1 - x[1]))
    assert plot.function(u, ax, **GREY) is (ax if WORLD.rank == 0 else None)
    if WORLD.rank == 0:
        x = np.random.default_rng(0).uniform(0.02, 0.98, (50, 2))
        np.testing.assert_allclose(colours(ax, *x)[:, 0], x[:, 0] * (1 - x[:, 1]), atol=0.04)
        assert ax.get_title() == "height"


def test_a_jump_stays_sharp_and_a_hole_empty(ax):
    u = field(domain("hole"), ("DG", 0), lambda x: 0.2 + 0.4 * (x[0] > 0.25))
    if plot.function(u, ax, **GREY):
        found = colours(ax, (0.24, 0.1), (0.26, 0.1), (0.5, 0.5))[:, 0]
        np.testing.assert_allclose(found, [0.2, 0.6, 1], atol=0.01)


def test_a_vector_and_its_component(ax):
    u = field(square(8, dtype=np.float32), ("Lagrange", 1, (2,)), lambda x: [0 * x[0] + 0.3, x[1]])
    if plot.function(u.sub(0), ax, **GREY):
        assert colours(ax, (0.4, 0.7))[0, 0] == pytest.approx(0.3, abs=0.01)
    if ax := plot.function(u, Figure().add_subplot()):
        arrows = ax.collections[-1]
        np.testing.assert_allclose([arrows.U, arrows.V], [0.3 + 0 * arrows.Y, arrows.Y], atol=1e-6)


@pytest.mark.parametrize("level", [0, 0.3, 0.5, 1])
def test_a_section_of_tetrahedra(ax, level):
    u = field(mesh.create_unit_cube(WORLD, 4, 4, 4), ("Lagrange", 1), lambda x: (x[1] + x[2]) / 2)
    if plot.function(u, ax, section=("y", level), **GREY):
        assert colours(ax, (0.8, 0.4))[0, 0] == pytest.approx((level + 0.4) / 2, abs=0.02)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


@pytest.mark.parametrize("axis", "xyz")
def test_the_lowest_section_of_a_quadratic_is_whole(ax, axis):
    u = field(mesh.create_unit_cube(WORLD, 2, 2, 2), ("Lagrange", 2), lambda x: (x**2).sum(0) / 2)
    if plot.function(u, ax, section=(axis, 0), **GREY):
        x = np.random.default_rng(0).uniform(0.02, 0.98, (50, 2))
        np.testing.assert_allclose(colours(ax, *x)[:, 0], (x**2).sum(axis=1) / 2, atol=0.015)


def test_a_symmetric_matrix_has_its_norm(ax):
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    u = fem.Function(fem.functionspace(square(2), element))
    u.x.array[:] = np.tile([0.1, 0.4, 0.1], len(u.x.array) // 3)
    if plot.function(u, ax, **GREY | {"levels": [0.5]}):
        assert colours(ax, (0.3, 0.6))[0, 0] == pytest.approx(0.34**0.5, abs=0.01)


def test_a_constant_and_a_graph_in_new_figures():
    if ax := plot.function(u := p1(square(3))):
        assert ax.figure is pyplot.gcf()
        pyplot.close(ax.figure)
    if ax := plot.function(u, Figure().add_subplot(projection="3d")):
        assert len(ax.collections) == 1


@pytest.mark.parametrize(("cell_type", "edges"), [("triangle", 85), ("quadrilateral", 60)])
def test_each_edge_is_drawn_once(ax, cell_type, edges):
    if plot.mesh(square(5, cell_type=getattr(mesh.CellType, cell_type)), ax, lw=2):
        assert len(ax.lines[0].get_xdata()) == 3 * edges


def test_transport_shows_the_mass_that_arrives(ax):
    data = {
        "target": lambda y: 1 + 3.0 * (y[0] > 3),
        "target_domain": [(2, 0), (4, 0), (4, 1), (2, 1)],
    }
    with TransportProblem(p1(square(24)), source=1, **data) as problem:
        with pytest.raises(ValueError, match="solve"):
            plot.transport(problem, ax)
        problem.solve()
        if plot.transport(problem, ax):
            image = ax.images[0]
            np.testing.assert_allclose(image.get_extent(), [2, 4, 0, 1], atol=1e-12)
            np.testing.assert_allclose(image.get_array()[12, [4, 20]], [0.2, 0.8], rtol=0.1)


def test_transport_to_points_shows_their_regions(ax):
    target = PointMasses([(0.1, 0.5), (0.9, 0.5)], [1, 3])
    with TransportProblem(p1(square(24)), source=1, target=target) as problem:
        problem.solve()
        if plot.transport(problem, ax):
            left, beside, middle, right = colours(ax, *((x, 0.2) for x in (0.05, 0.2, 0.3, 0.9)))
            assert list(left) == list(beside) != list(middle) == list(right)


def test_convergence(ax):
    result = solve_adaptively(
        square(4),
        lambda u: MongeAmpereProblem(u, det=4, g=lambda x: x[0] ** 2 + x[1] ** 2),
        tolerance=0.01,
    )
    if plot.convergence(result, ax):
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.array(result.history)[:, :2])
        assert ax.lines[1].get_ydata()[0] == 0.01


def mixed(msh):
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    return fem.Function(fem.functionspace(msh, basix.ufl.mixed_element([scalar, scalar])))


def solid():
    return p1(mesh.create_unit_cube(WORLD, 2, 2, 2))


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.function(square(2)), TypeError, "draws a Function, not a Mesh"),
        (lambda: plot.function(p1(square(2)), Figure()), TypeError, "Axes"),
        (lambda: plot.function(mixed(square(2))), ValueError, "u.sub"),
        (lambda: plot.function(solid()), ValueError, "section="),
        (lambda: plot.function(solid(), section=("z", 2)), ValueError, "does not meet"),
        (lambda: plot.function(solid(), section=2), ValueError, "coordinate and its level"),
        (lambda: plot.mesh(solid().function_space.mesh), ValueError, "2D"),
        (lambda: plot.convergence(p1(square(2))), TypeError, "solve_adaptively"),
    ],
)
def test_mistakes_are_named_on_all_ranks(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
