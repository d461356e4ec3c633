"""Densities on pixels, and their integrals against the nodes' hat functions."""

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_sl_ma import Picture
from dolfinx_sl_ma._data.domains import mesh_domain
from dolfinx_sl_ma._data.quadrature import node_masses
from dolfinx_sl_ma._data.raster import blurred, rebinned
from dolfinx_sl_ma._data.rasterize import picture_raster, sampled_raster
from dolfinx_sl_ma._data.sampling import Density
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._mesh.polytope import Polytope
from helpers import WORLD, everywhere, from_arrays, grid, p1

SQUARE = np.array([(0.0, 0.0), (1, 0), (0, 1), (1, 1)])


def raster_of(density, corners=SQUARE, count=64**2):
    hull = Polytope(WORLD, corners)

    def sample(y):
        return np.where(hull.contains(y - hull.centre), density(y.T), np.nan)

    return sampled_raster(WORLD, sample, hull, count)


def mean_of(raster):
    places = (np.indices(raster.masses.shape).T + 0.5) * raster.sides / raster.masses.shape
    return raster.origin + np.tensordot(raster.masses.T, places, 2) @ raster.axes


def test_a_jump_is_located_within_its_pixel():
    raster = raster_of(lambda y: 1 + 999.0 * (y[0] > 0.9037))
    heavy = 1000 * 0.0963
    exact = (0.9037**2 / 2 + heavy * (1 + 0.9037) / 2) / (0.9037 + heavy)
    assert mean_of(raster) == pytest.approx([exact, 0.5], abs=1 / 64 / 20)
    assert not raster.is_smooth


def test_the_box_closes_in_on_a_narrow_peak():
    raster = raster_of(lambda y: np.exp(-((y[0] - 0.3) ** 2 + (y[1] - 0.8) ** 2) / 1e-5))
    assert raster.sides.max() < 0.04
    assert mean_of(raster) == pytest.approx([0.3, 0.8], abs=1e-6)


def test_the_box_turns_with_a_thin_domain():
    raster = raster_of(lambda y: 2 + y[0], SQUARE @ [(0.8, 0.6), (-0.6e-3, 0.8e-3)])
    assert sorted(raster.sides) == pytest.approx([1e-3, 1])
    assert raster.masses.min() > 0 and min(raster.masses.shape) > 8
    assert raster.is_smooth


def test_a_small_picture_keeps_the_edges_of_its_pixels():
    raster = picture_raster(Picture([[0, 0, 0], [0, 1, 3]]), Polytope(WORLD, SQUARE), 1000)
    assert np.append(raster.origin, raster.sides) == pytest.approx(np.array([1, 0, 2, 1]) / 3)
    assert len(np.unique(raster.masses.round(12))) == 2 and raster.masses.size >= 1000
    np.testing.assert_allclose(rebinned(raster.masses, (2, 1)), [[0.25], [0.75]])


def test_a_large_picture_is_reduced_without_loss_of_mass():
    values = np.random.default_rng(0).uniform(size=(600, 900))
    masses = picture_raster(Picture(values), Polytope(WORLD, SQUARE), 900).masses
    assert 900 < masses.size < 4500
    halves = np.array([values[:, :450].sum(), values[:, 450:].sum()]) / values.sum()
    np.testing.assert_allclose(rebinned(masses, (2, 1))[:, 0], halves, rtol=1e-3)


def test_a_blur_keeps_the_mass_and_has_its_deviation():
    masses = np.zeros((41, 5))
    masses[20, 0] = 1
    profile = blurred(masses, (3, 1)).sum(axis=1)
    assert (profile.sum(), profile @ (np.arange(41) - 20) ** 2) == pytest.approx((1, 9))


def integrals(msh, density):
    nodes = Nodes(p1(msh).function_space)
    masses = node_masses(nodes, Density(WORLD, "source", density, mesh_domain(msh)).on_simplices)
    return nodes, masses, nodes.x[: nodes.num_owned, : nodes.dimension]


@pytest.mark.parametrize("d", [2, 3])
def test_the_moments_of_a_constant_density(d):
    msh = from_arrays(*grid(4, jitter=0.2)) if d == 2 else mesh.create_unit_cube(WORLD, 2, 2, 2)
    nodes, (masses, offsets, variances, _), x = integrals(msh, lambda x: 1 + 0 * x[0])
    assert everywhere(masses - nodes.lumped_mass) < 1e-14
    squares = masses @ (((x + offsets) ** 2).sum(axis=1) + variances)
    assert WORLD.allreduce(squares) == pytest.approx(d / 3, rel=1e-12)


@pytest.mark.parametrize(
    ("density", "mean"),
    [
        (lambda x: np.exp(-((x[0] - 0.37) ** 2 + (x[1] - 0.61) ** 2) / 1e-5), (0.37, 0.61)),
        (lambda x: 1.0 * (np.abs(x[0] - 0.4321) < 0.01) * (x[1] > 0.5), (0.4321, 0.75)),
    ],
    ids=["peak", "strip"],
)
def test_mass_between_the_nodes_is_found(density, mean):
    _, (masses, *_), x = integrals(from_arrays(*grid(5, jitter=0.2)), density)
    assert WORLD.allreduce(masses @ x) == pytest.approx(mean, abs=2e-3)
