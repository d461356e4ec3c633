"""Transport to points: the regions, their centroids and W₂, however coarse u's mesh is."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import ConvergenceError, Picture, PointMasses, TransportProblem
from helpers import WORLD, coordinates, everywhere, from_arrays, grid, p1, square

T = (np.arange(10**6) + 0.5) / 10**6


def on_a_line(density, points, masses):
    """The centroids of the intervals that some points take of a density on (0, 1), and W₂²."""
    weights = density(T) / density(T).sum()
    owner = np.searchsorted(np.cumsum(masses)[:-1] / masses.sum(), np.cumsum(weights) - weights / 2)
    centroids = np.bincount(owner, weights * T) / np.bincount(owner, weights)
    return centroids, weights @ (T - points[owner]) ** 2


def tensor_grid(densities, count):
    """Points with product masses, their regions' centroids, and W₂."""
    rng = np.random.default_rng(count)
    ticks = [np.sort(rng.uniform(0, 1, count)) for _ in densities]
    masses = [rng.uniform(1, 10, count) for _ in densities]
    centroids, squares = zip(*map(on_a_line, densities, ticks, masses), strict=True)

    def product(factors):
        return np.stack(np.meshgrid(*factors), axis=-1).reshape(-1, len(factors))

    target = PointMasses(product(ticks), product(masses).prod(axis=1))
    return target, product(centroids), sum(squares) ** 0.5


def solved(msh, **data):
    problem = TransportProblem(p1(msh), **data)
    problem.solve()
    return problem


def wave(t):
    return 2 + np.sin(7 * t)


def step(t):
    return 1 + 19.0 * (t > 0.3137)


def parts(t):
    return 1.0 * (np.abs(t - 0.4321) > 0.1)


@pytest.mark.parametrize(
    ("n", "densities"), [(1, (wave, step)), (3, (parts, wave)), (24, (step, np.ones_like))]
)
def test_400_points_of_unequal_mass(n, densities):
    target, centroids, distance = tensor_grid(densities, 20)
    first, second = densities
    with solved(square(n), source=lambda x: first(x[0]) * second(x[1]), target=target) as problem:
        assert problem.report.scheme == "cells"
        assert problem.wasserstein_distance() == pytest.approx(distance, abs=3e-5)
        mine = slice(WORLD.rank, None, WORLD.size)
        assert everywhere(problem.inverse_map(target.points[mine]) - centroids[mine]) < 2e-4


@pytest.mark.long
def test_in_space():
    target, centroids, distance = tensor_grid((wave, step, parts), 4)
    with solved(
        mesh.create_unit_cube(WORLD, 1, 1, 1),
        source=lambda x: wave(x[0]) * step(x[1]) * parts(x[2]),
        target=target,
    ) as problem:
        assert problem.wasserstein_distance() == pytest.approx(distance, abs=1e-4)
        assert everywhere(problem.inverse_map(target.points) - centroids) < 1e-3


def interpolated(msh, values):
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    function.interpolate(values)
    return function


@pytest.mark.parametrize(
    "source",
    [
        lambda msh: fem.Constant(msh, 2.0) * (1 + 5 * ufl.SpatialCoordinate(msh)[0] ** 2),
        lambda msh: interpolated(msh, lambda x: 1 + 5 * x[0] ** 2),
        lambda msh: 2 * interpolated(msh, lambda x: 1 + 5 * x[0] ** 2),
        lambda msh: Picture([1 + 5 * T[500::1000] ** 2], [(0, 0), (1, 1)]),
    ],
    ids=["UFL", "Function", "UFL of a Function", "Picture"],
)
@pytest.mark.long
def test_forms_of_the_source_on_two_cells(source):
    msh, (target, _, distance) = square(1), tensor_grid((lambda t: 1 + 5 * t**2, np.ones_like), 3)
    with solved(msh, source=source(msh), target=target) as problem:
        assert problem.wasserstein_distance() == pytest.approx(distance, abs=1e-5)


def test_a_domain_that_is_not_convex():
    points, cells = grid(2)
    l_shape = from_arrays(points, cells[points[cells].mean(axis=1).min(axis=1) < 0.5])
    centres = np.array([(0.25, 0.25), (0.75, 0.25), (0.25, 0.75)])
    with solved(l_shape, source=1, target=PointMasses(3 * centres)) as problem:
        assert everywhere(problem.inverse_map(3 * centres) - centres) < 1e-4
        square_of_distance = 4 * (centres**2).sum() / 3 + 1 / 24
        assert problem.wasserstein_distance() == pytest.approx(square_of_distance**0.5, abs=1e-5)


def test_u_and_the_map_are_those_of_the_regions():
    target = PointMasses([(-1, 5), (2, 5), (7, 7)], [3, 7, 0])
    with solved(square(8), source=1, target=target) as problem:
        x, computed = coordinates(problem.u), problem.transport_map().x.array.reshape(-1, 2)
        assert everywhere(computed - target.points[(x[0] > 0.3).astype(int)]) == 0
        exact = np.maximum(0.3 - x[0], 2 * (x[0] - 0.3)) + 5 * x[1]
        misfit = np.concatenate(WORLD.allgather(problem.u.x.array - exact))
        assert np.ptp(misfit) < 1e-5


def test_one_point_takes_all():
    with solved(square(2), source=1, target=PointMasses([(3, 0.5)])) as problem:
        assert problem.wasserstein_distance() == pytest.approx((2.5**2 + 1 / 6) ** 0.5)
        assert problem.pushforward((3, 3)).values.argmax() == 4


@pytest.mark.parametrize(
    ("points", "masses"),
    [
        (lambda rng: np.outer(rng.uniform(size=50), (1, 2)), 1),
        (lambda rng: np.vstack([1e-4 * rng.normal(size=(49, 2)), (1, 1)]), 1),
        (lambda rng: 1e7 + rng.uniform(size=(50, 2)), 1),
        (lambda rng: rng.uniform(size=(50, 2)), np.logspace(0, 6, 50)),
    ],
    ids=["collinear", "a cluster and an outlier", "far away", "masses over six decades"],
)
@pytest.mark.long
def test_awkward_points(points, masses):
    target = PointMasses(points(np.random.default_rng(0)), masses)
    with solved(square(4), source=lambda x: 1 + x[0], target=target) as problem:
        centroids = problem.inverse_map(target.points)
    mean = target.masses @ centroids / target.masses.sum()
    assert mean == pytest.approx([5 / 9, 1 / 2], abs=1e-5)
    # The regions lie in the order of their points, as a gradient of a convex function requires.
    pairs = (target.points[:, None] - target.points) * (centroids[:, None] - centroids)
    assert (pairs.sum(axis=2) + np.eye(50) > 0).all()


def test_points_that_rounding_cannot_keep_apart():
    points = np.vstack([1e-7 * np.random.default_rng(0).normal(size=(49, 2)), (1, 1)])
    with pytest.raises(ConvergenceError, match="Merge"):
        solved(square(2), source=1, target=PointMasses(points))
    angles = np.linspace(0, 2 * np.pi, 9)
    with pytest.raises(ValueError, match="rows 0 and 8"):
        PointMasses(np.column_stack([np.cos(angles), np.sin(angles)]))


@pytest.mark.long
def test_a_light_cluster_among_heavy_points():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(size=(1000, 2)), 0.4 + 1e-3 * rng.normal(size=(100, 2))])
    target = PointMasses(points, np.repeat([1, 1e-5], [1000, 100]))
    with solved(square(2), source=Picture([[1, 2], [3, 4]]), target=target) as problem:
        assert problem.report.newton_iterations < 60


def test_the_pushforward_is_that_of_the_source_as_it_was_solved():
    edge, target = [1.0], PointMasses([(0, 0), (1, 0)])
    with solved(square(15), source=lambda x: 1.0 * (x[0] < edge[0]), target=target) as problem:
        edge[0] = 0.3
        left, right = problem.pushforward((1, 2)).values[0]
    assert left == pytest.approx(right)


def test_a_second_solve_starts_from_the_first():
    slope, target = [1.0], PointMasses(np.random.default_rng(0).uniform(size=(100, 2)))
    with solved(square(2), source=lambda x: np.exp(3 * slope[0] * x[0]), target=target) as problem:
        first, slope[0] = problem.report.newton_iterations, 1.01
        problem.solve()
        assert 0 < problem.report.newton_iterations < first / 2
