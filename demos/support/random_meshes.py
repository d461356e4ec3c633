"""Random domains and meshes of them, as arrays. They do not depend on the number of ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from . import gmsh_meshes
from .meshes import Simplices, cube_grid, shell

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
KINDS = ("structured", "unstructured", "boundary layers", "stretched", "thin cells")
# Thin cells are up to so many times as long as wide, in a domain that is round.
_THINNEST = 50


def stretching(rng: Generator, d: int) -> Any:
    """A symmetric matrix that stretches by up to 100:1, at a random angle."""
    axes, factor = rotation(rng, d), 10 ** rng.uniform(0.5, 2)
    return axes @ np.diag([factor, *factor ** rng.random(d - 2), 1]) @ axes.T


def _with_layers(t: Any, strength: Any) -> Any:
    """Map [0, 1] to itself, so that cells are up to 100 times thinner at its ends."""
    return 0.5 + 0.5 * np.tanh(strength * (2 * t - 1)) / np.tanh(strength)


def random_mesh(rng: Generator, kind: str, shape: str, num_nodes: int, d: int = 2) -> Simplices:
    """A mesh of a turned domain, which is up to 10 times as long as wide before any stretching."""
    aspect = 10 ** rng.uniform(0, 1) if rng.random() < 0.5 else 1.0
    if kind == "thin cells":
        aspect = _THINNEST ** rng.uniform(0.5, 1)
    unstructured = kind == "unstructured" or (kind in KINDS[3:] and rng.integers(2))
    points, cells = (_UNSTRUCTURED if unstructured else _GRIDS)[d](rng, shape, aspect, num_nodes)
    if kind == "boundary layers":
        points = _with_layers(points, rng.uniform(1, 3, d))
    if kind != "thin cells":
        points[:, 0] *= aspect
    if kind == "stretched":  # Round cells, and the domain with them.
        points = points @ stretching(rng, d)
    used, renumbered = np.unique(cells, return_inverse=True)
    return points[used] @ rotation(rng, d), renumbered.reshape(cells.shape)


def _square_with_round_hole(radius: float, num_nodes: int, d: int) -> Simplices:
    """An unstructured mesh of the largest square or cube in the unit ball, with a round hole."""
    half_side = d**-0.5
    size = 2 * half_side / num_nodes ** (1 / d)
    if d == 3:
        return gmsh_meshes.box_with_cavity(half_side, radius, size)
    square = gmsh_meshes.regular_polygon((0, 0), 1, 4)
    # Its sides are too short to be split, so all its nodes lie on the circle.
    hole = gmsh_meshes.regular_polygon((0, 0), radius, int(2 * np.pi * radius / size) + 1)
    return gmsh_meshes.polygon_triangles([square, hole], size)


def around_hole(rng: Generator, kind: str, radius: float, num_nodes: int, d: int) -> Simplices:
    """A mesh within the unit ball, with a round hole about the origin. It is not yet stretched."""
    if kind == "unstructured" or (kind == "stretched" and rng.integers(2)):
        return _square_with_round_hole(radius, num_nodes, d)
    # The cells' width over their depth, at the outer rim.
    aspect = _THINNEST ** rng.uniform(-1, 1) if kind == "thin cells" else 1.0
    surface = 2 * (d - 1) * np.pi
    width = (aspect * surface * (1 - radius) / num_nodes) ** (1 / d)
    num_layers = max(round(aspect * (1 - radius) / width), 4)
    depths = np.linspace(0, 1, num_layers + 1)
    if kind == "boundary layers":
        depths = _with_layers(depths, rng.uniform(1, 3))
    return shell(radius + (1 - radius) * depths, round(num_nodes / len(depths)), d)
