"""The Laguerre cells, against Qhull and against sums over points, and their halo."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

from dolfinx_sl_ma._laguerre.diagram import Diagram
from dolfinx_sl_ma._laguerre.running_sums import RunningSums
from dolfinx_sl_ma._mesh.legendre import legendre_transform
from dolfinx_sl_ma._mesh.site_tree import kd_order
from dolfinx_sl_ma._schemes.cells.operator import CellEquations
from helpers import WORLD, everywhere, parallel

both_dimensions = pytest.mark.parametrize("d", [2, 3])


def lattice(n, d):
    return (np.indices([n] * d).reshape(d, -1).T + 0.5) / n


def distributed(sites):
    """The diagram, and the indices of this rank's sites."""
    mine = np.array_split(kd_order(sites), WORLD.size)[WORLD.rank]
    mine = mine[kd_order(sites[mine])]
    return Diagram(WORLD, sites[mine]), mine


def paraboloid(sites):
    return (sites**2).sum(axis=1) / 2


def random_pixels(shape):
    masses = np.random.default_rng(0).uniform(0, 1, shape)
    return masses / masses.sum()


@both_dimensions
def test_volumes_are_those_of_qhull(d):
    rng = np.random.default_rng(d)
    sites, matrix = rng.uniform(size=(60, d)), 0.8 * np.eye(d) + 0.15 / d
    heights = np.einsum("ni,ij,nj->n", sites, matrix, sites) / 2
    diagram, mine = distributed(sites)
    volumes = diagram.cells(heights[mine], RunningSums.of(np.ones([1] * d), np.ones(d))).masses
    sides = np.block([[np.eye(d), -np.ones((d, 1))], [-np.eye(d), np.zeros((d, 1))]])
    for i, volume in zip(mine, volumes, strict=True):
        others = np.delete(np.column_stack([sites - sites[i], heights[i] - heights]), i, axis=0)
        corners = HalfspaceIntersection(np.vstack([sides, others]), matrix @ sites[i]).intersections
        assert volume == pytest.approx(ConvexHull(corners).volume, rel=1e-9)


@both_dimensions
def test_masses_and_moments_are_those_of_the_points_that_each_site_wins(d):
    rng, pixels = np.random.default_rng(1), random_pixels((6, 3, 2)[:d])
    sites, y = rng.uniform(size=(30, d)), lattice({2: 1200, 3: 72}[d], d)
    heights = paraboloid(sites) + 0.02 * rng.normal(size=len(sites))  # Some cells are empty.
    winners, in_pixels = (y @ sites.T - heights).argmax(axis=1), y * pixels.shape
    weights = pixels[tuple(in_pixels.astype(int).T)] * pixels.size / len(y)
    factors = [1, *y.T, *y.T**2]
    expected = np.column_stack([np.bincount(winners, weights * f, len(sites)) for f in factors])
    assert (expected[:, 0] == 0).any()

    (diagram, mine), sums = distributed(sites), RunningSums.of(pixels, np.ones(d), True)
    masses, moments, _ = diagram.cells(heights[mine], sums)
    computed = np.column_stack([masses, moments * np.append(sums.pitch, sums.pitch**2)])
    assert everywhere(computed - expected[mine]) < {2: 3e-5, 3: 2e-4}[d]


def test_remembered_neighbours_change_no_cell():
    rng = np.random.default_rng(3)
    sites, noise = rng.uniform(size=(300, 2)), rng.normal(size=(2, 300))
    used, mine = distributed(sites)
    # New heights give new neighbours, and empty cells. The same heights again need no search.
    for size, side in zip([0, 0, 3e-3, 3e-3, 1e-4], range(3, 8), strict=True):
        heights = (paraboloid(sites) + size * noise[int(size > 1e-3)])[mine]
        sums = RunningSums.of(random_pixels((side, side)), np.ones(2))
        fresh = distributed(sites)[0].cells(heights, sums).masses
        assert everywhere(used.cells(heights, sums).masses - fresh) < 1e-12


@pytest.mark.parametrize(("d", "n", "pixels"), [(2, 40, 16), (2, 32, 64), (3, 20, 16), (3, 8, 32)])
def test_a_lattice_whose_facets_lie_between_pixels(d, n, pixels):
    diagram, _ = distributed(lattice(n, d))
    sums = RunningSums.of(np.full([pixels] * d, pixels**-d), np.ones(d))
    assert everywhere(diagram.cells(paraboloid(diagram.sites), sums).masses * n**d - 1) < 1e-9


@both_dimensions
def test_a_cell_with_hundreds_of_facets(d):
    around = np.random.default_rng(0).normal(size=(500, d))
    around *= 0.4 / np.linalg.norm(around, axis=1, keepdims=True)
    diagram, _ = distributed(0.5 + np.vstack([np.zeros(d), around]))
    sums = RunningSums.of(random_pixels([7] * d), np.ones(d))
    cells = diagram.cells(paraboloid(diagram.sites), sums)
    assert WORLD.allreduce(cells.masses.sum()) == pytest.approx(1, rel=1e-12)
    assert everywhere(np.diff(cells.facets.offsets).astype(float)) == 500


@both_dimensions
def test_the_jacobian_is_the_derivative_but_in_one_row(d):
    rng = np.random.default_rng(2)
    diagram, mine = distributed(rng.uniform(size=(80, d)))
    sums = RunningSums.of(random_pixels((9, 5, 4)[:d]), np.array([1, 0.9, 1.1])[:d])
    equations = CellEquations(diagram, sums, np.full(len(mine), 1 / 80))
    v, step = paraboloid(diagram.sites), 1e-8 * rng.normal(size=80)[mine]
    change = (equations.residual(v + step) - equations.residual(v - step)) / 2
    linear = equations.linearize(v)
    wrong = np.abs(linear.matrix @ linear.patch.gather(step) - change) > 1e-13
    assert WORLD.allreduce(wrong.sum()) == 1


@parallel
def test_a_rank_knows_few_sites_of_the_others_if_the_map_is_continuous():
    diagram, mine = distributed(lattice(128, 2))
    heights = paraboloid(diagram.sites) + np.sin(np.pi * diagram.sites).prod(axis=1) / 30
    diagram.cells(heights, RunningSums.of(np.ones((1, 1)), np.ones(2)))
    assert (
        everywhere(np.array([len(diagram.halo.known.global_index) - len(mine)], float)) < 128**2 / 4
    )


@both_dimensions
def test_the_legendre_transform(d):
    rng = np.random.default_rng(3)
    sites, points = rng.normal(size=(300, d)), rng.normal(size=(50 * (WORLD.size - WORLD.rank), d))
    heights = paraboloid(sites) + np.sin(9 * sites[:, 0])
    owners = max(WORLD.size - 1, 1)  # The last of several ranks has no sites.
    mine = np.flatnonzero(np.arange(300) % owners == WORLD.rank)
    maxima, rows = legendre_transform(
        WORLD, sites[mine], heights[mine], 1.0 * mine[:, None], points
    )
    values = points @ sites.T - heights
    np.testing.assert_allclose(maxima, values.max(axis=1))
    np.testing.assert_array_equal(rows[:, 0], values.argmax(axis=1))
