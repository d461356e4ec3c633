"""The queries of `Polytope`, against plain maxima over all vertices and facets."""

from functools import cache

import numpy as np
import pytest

from dolfinx_sl_ma._mesh import linear_maxima
from dolfinx_sl_ma._mesh.polytope import Polytope
from helpers import WORLD


def sphere(count, d):
    points = np.random.default_rng(0).normal(size=(count, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


SHAPES = {
    "triangle": np.array([[0.0, 0], [1, 0], [5, 1]]),
    "circle": circle(700),
    "far, thin ellipse": 1e4 + sphere(300, 2) * [1, 1e-3],
    "tiny half disc": 1e-12 * circle(600)[:300],
    "cube": np.indices((3, 3, 3)).reshape(3, -1).T * 1.0,
    "ball": sphere(500, 3),
    "huge cylinder": 1e9 * np.vstack([np.c_[circle(99), np.full(99, z)] for z in (0, 5)]),
    "cone": np.vstack([np.c_[circle(200), np.zeros(200)], [0, 0, 9]]),
}


@cache
def polytope(name):
    return Polytope(WORLD, SHAPES[name][WORLD.rank :: WORLD.size])


def samples(hull):
    rng = np.random.default_rng(1)
    rays = hull.vertices[rng.integers(len(hull.vertices), size=(400, 2))].mean(axis=1)
    return np.vstack([rays * rng.uniform(0, 3, (400, 1)), 0 * rays[:1]])


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("margin", [0, 0.1])
def test_queries_agree_with_a_search_of_everything(name, margin):
    hull = polytope(name)
    points, close = samples(hull), {"rtol": 0, "atol": 1e-13 * np.abs(hull.vertices).max()}
    directions = sphere(300, points.shape[1])
    for found, e in ((hull.support(directions), directions), (hull.levels, hull.normals)):
        np.testing.assert_allclose(found, (e @ hull.vertices.T).max(axis=1), **close)

    def beyond(x):
        return (x @ hull.normals.T - (1 - margin) * hull.levels).max(axis=1)

    excess, normals = hull.excess(points, margin)
    np.testing.assert_allclose(excess, beyond(points), **close)
    attained = (points * normals).sum(axis=1) - (1 - margin) * hull.support(normals)
    np.testing.assert_allclose(attained, excess, **close)
    assert np.array_equal(hull.contains(points / (1 - margin)), excess <= 0)

    clipped, inside = hull.clipped(points, margin), excess <= 0
    assert np.array_equal(clipped[inside], points[inside])
    np.testing.assert_allclose(beyond(clipped[~inside]), 0, **close)


@pytest.mark.parametrize("name", SHAPES)
def test_the_boundary_is_contained(name):
    hull = polytope(name)
    assert hull.contains(SHAPES[name] - hull.centre).all()
    assert not hull.contains((1 + 1e-6) * hull.vertices).any()
    assert not hull.contains(hull.vertices[:2] + np.array([[np.nan], [np.inf]])).any()
    assert hull.contains(hull.vertices[:0]).shape == (0,)


def test_a_tie_goes_to_the_first_facet_whatever_came_before():
    tree = linear_maxima.oriented_boxes(np.column_stack([np.ones(100), np.arange(100)]))
    winners = linear_maxima.maxima(tree, np.array([[0, 1], [1, 0]]))[1]
    assert winners.tolist() == [99, 0]


@pytest.mark.parametrize("d", [2, 3])
def test_few_of_many_boxes_can_hold_the_maximum(d):
    """A search opens only these boxes, so its cost grows like the tree's depth."""
    points = sphere(2**14, d)
    boxes, directions = linear_maxima.oriented_boxes(points).boxes, points[:50].T
    bounds = boxes[:, 0] @ directions + np.abs(boxes[:, 1:] @ directions).sum(axis=1)
    assert (bounds >= 1).sum(axis=0).mean() < 5 * np.log2(len(boxes))


def test_any_kind_of_array_takes_the_same_kernel():
    hull = polytope("ball")
    read_only = np.broadcast_to(samples(hull), (401, 3))
    for points in (read_only, np.asfortranarray(read_only), read_only.astype(np.float32)[::2]):
        for query in (hull.support, hull.excess, hull.contains, hull.clipped):
            query(points)
    assert len(linear_maxima._search.signatures) == 1
