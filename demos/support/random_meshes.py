"""Random domains and meshes of them, as arrays. They do not depend on the number of ranks."""

from typing import Any

import numpy as np
from numpy.random import Generator

from . import gmsh_meshes
from .meshes import Simplices

SHAPES = ("convex", "L", "notch", "hole")
# The parts that are cut from the unit square, as (left, bottom, right, top).
_CUTS = {"L": (0.5, 0.5, 1, 1), "notch": (0.4, 0.45, 1, 0.55), "hole": (0.35, 0.4, 0.6, 0.7)}


def rotation(rng: Generator) -> Any:
    """The matrix of a random rotation."""
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _grid(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """Of the unit square, with `aspect` times as many columns as rows."""
    ny = max(round((num_nodes / aspect) ** 0.5), 8)
    nx = round(num_nodes / ny)
    i, j = np.divmod(np.arange((nx + 1) * (ny + 1)), ny + 1)
    points, a = np.column_stack([i / nx, j / ny]), np.flatnonzero((i < nx) & (j < ny))
    if shape in _CUTS:
        left, bottom, right, top = _CUTS[shape]
        x, y = (points[a] + [0.5 / nx, 0.5 / ny]).T
        a = a[(x < left) | (x > right) | (y < bottom) | (y > top)]
    b, c, d = a + ny + 1, a + ny + 2, a + 1
    flipped = [0 * a, (i + j)[a] % 2, rng.integers(2, size=len(a))][rng.integers(3)]
    halves = np.where(flipped, [[a, b, d], [b, c, d]], [[a, b, c], [a, c, d]])
    return points, np.hstack(halves).T


def _outline(rng: Generator, shape: str) -> list[Any]:
    """The polygons of the domain and of its hole, within the unit square."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    if shape == "convex":
        count = rng.choice([3, 4, 5, 7, 40])
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count)) / count
        return [0.5 + 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])]
    left, bottom, right, top = _CUTS[shape]
    if shape == "hole":
        return [square, [(left, bottom), (right, bottom), (right, top), (left, top)]]
    if shape == "L":
        return [[*square[:2], (1, bottom), (left, bottom), (left, 1), (0, 1)]]
    mouth = 10 ** rng.uniform(-3, -1)
    return [[*square[:2], (1, 0.5 - mouth), (left, 0.5), (1, 0.5 + mouth), *square[2:]]]


def _unstructured(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """Its cells are round when the unit square is stretched by `aspect`."""
    polygons = [np.multiply(polygon, [aspect, 1]) for polygon in _outline(rng, shape)]
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in (p.T for p in polygons)]
    size = (2 / 3**0.5 * (areas[0] - sum(areas[1:])) / num_nodes) ** 0.5
    points, cells = gmsh_meshes.polygon_triangles(polygons, size)
    return points / [aspect, 1], cells


def _layered(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """A grid whose cells are up to 100 times thinner at the sides."""
    points, cells = _grid(rng, shape, aspect, num_nodes)
    strength = rng.uniform(1, 3, 2)
    return 0.5 + 0.5 * np.tanh(strength * (2 * points - 1)) / np.tanh(strength), cells


def _stretched(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """Round cells, and the domain with them, are stretched and sheared by up to 100:1."""
    points, cells = (_grid, _unstructured)[rng.integers(2)](rng, shape, aspect, num_nodes)
    axes = rotation(rng)
    stretch = axes @ np.diag([10 ** rng.uniform(0.5, 2), 1]) @ axes.T
    return (points * [aspect, 1]) @ stretch / [aspect, 1], cells


MESHES = {
    "structured": _grid,
    "unstructured": _unstructured,
    "boundary layers": _layered,
    "stretched": _stretched,
}


def random_mesh(rng: Generator, kind: str, shape: str, num_nodes: int) -> Simplices:
    """A mesh of a turned domain, which is up to 10 times as long as wide before any stretching."""
    aspect = 10 ** rng.uniform(0, 1) if rng.random() < 0.5 else 1.0
    points, cells = MESHES[kind](rng, shape, aspect, num_nodes)
    used, cells = np.unique(cells, return_inverse=True)
    return (points[used] * [aspect, 1]) @ rotation(rng), cells.reshape(-1, 3)
