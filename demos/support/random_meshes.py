"""Random domains and meshes of them, as arrays. They do not depend on the number of ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from . import gmsh_meshes
from .meshes import Simplices, cube_grid

SHAPES = ("convex", "L", "notch", "hole")
# The parts that are cut from the unit square, as (left, bottom, right, top). Those from the
# unit cube go through it, but the hole is a cavity.
_CUTS = {"L": (0.5, 0.5, 1, 1), "notch": (0.4, 0.45, 1, 0.55), "hole": (0.35, 0.4, 0.6, 0.7)}


def rotation(rng: Generator, dimension: int = 2) -> Any:
    """The matrix of a random rotation."""
    if dimension == 3:
        return Rotation.from_quat(rng.normal(size=4)).as_matrix()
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


def _area(polygons: list[Any]) -> float:
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in (p.T for p in polygons)]
    return areas[0] - sum(areas[1:])


def _unstructured(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """Its cells are round when the unit square is stretched by `aspect`."""
    polygons = [np.multiply(polygon, [aspect, 1]) for polygon in _outline(rng, shape)]
    size = (2 / 3**0.5 * _area(polygons) / num_nodes) ** 0.5
    points, cells = gmsh_meshes.polygon_triangles(polygons, size)
    return points / [aspect, 1], cells


def _solid_grid(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """Of the unit cube, with `aspect` times as many cells along the first axis."""
    n = max(round((num_nodes / aspect) ** (1 / 3)) - 1, 8)
    left, bottom, right, top = _CUTS.get(shape, (0, 0, 0, 0))

    def kept(x: Any) -> Any:
        cavity_ends = (shape == "hole") & (np.abs(x[2] - 0.5) > 0.2)
        return (x[0] <= left) | (x[0] > right) | (x[1] <= bottom) | (x[1] > top) | cavity_ends

    return cube_grid((round(num_nodes / (n + 1) ** 2) - 1, n, n), kept)


def _solid_unstructured(rng: Generator, shape: str, aspect: float, num_nodes: int) -> Simplices:
    """A prism, whose cells are round when the unit cube is stretched by `aspect`."""
    polygons = [np.multiply(polygon, [aspect, 1]) for polygon in _outline(rng, shape)]
    points, cells = gmsh_meshes.prism_tetrahedra(polygons, (_area(polygons) / num_nodes) ** (1 / 3))
    return points / [aspect, 1, 1], cells


Mesher = Callable[[Generator, str, float, int], Simplices]
# By dimension.
_GRIDS: dict[int, Mesher] = {2: _grid, 3: _solid_grid}
_UNSTRUCTURED: dict[int, Mesher] = {2: _unstructured, 3: _solid_unstructured}
KINDS = ("structured", "unstructured", "boundary layers", "stretched")


def random_mesh(rng: Generator, kind: str, shape: str, num_nodes: int, d: int = 2) -> Simplices:
    """A mesh of a turned domain, which is up to 10 times as long as wide before any stretching."""
    aspect = 10 ** rng.uniform(0, 1) if rng.random() < 0.5 else 1.0
    unstructured = kind == "unstructured" or (kind == "stretched" and rng.integers(2))
    points, cells = (_UNSTRUCTURED if unstructured else _GRIDS)[d](rng, shape, aspect, num_nodes)
    if kind == "boundary layers":  # The cells are up to 100 times thinner at the sides.
        strength = rng.uniform(1, 3, d)
        points = 0.5 + 0.5 * np.tanh(strength * (2 * points - 1)) / np.tanh(strength)
    points[:, 0] *= aspect
    if kind == "stretched":  # Round cells, and the domain with them, by up to 100:1.
        axes, factor = rotation(rng, d), 10 ** rng.uniform(0.5, 2)
        points = points @ axes @ np.diag([factor, *factor ** rng.random(d - 2), 1]) @ axes.T
    used, renumbered = np.unique(cells, return_inverse=True)
    return points[used] @ rotation(rng, d), renumbered.reshape(cells.shape)
