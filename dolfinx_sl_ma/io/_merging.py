"""Join the separate parts of a mesh where their nodes coincide. Nothing here is collective."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._base.arrays import Floats, Indices
from ._contents import Shape

# Two nodes coincide if they are closer than this fraction of the shortest edge at them, or differ
# by rounding alone. But rounding must not close more than the second fraction.
_COINCIDENT, _MOST_ROUNDING = 1e-4, 0.05


def distinct_rows(rows: Any) -> tuple[Indices, Indices]:
    """The first of each set of equal rows, in ascending order, and which of them each row is."""
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first_equal = np.empty_like(order)
    first_equal[order] = order[is_new][np.cumsum(is_new) - 1]
    is_first = first_equal == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_equal]


def facets_of(cells: Indices, shape: Shape) -> Indices:
    """The sorted vertices of each cell's facets, in consecutive rows."""
    sides: list[tuple[int, ...]] = list(combinations(range(shape.num_vertices), shape.dimension))
    if shape.name == "quadrilateral":
        sides = [(0, 1), (1, 2), (2, 3), (3, 0)]
    return np.sort(cells[:, sides].reshape(-1, shape.dimension), axis=1)


def _components(first: Indices, second: Indices, size: int) -> Indices:
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)[1]


def parts_of(cells: Indices, shape: Shape) -> tuple[Indices, Indices]:
    """A label for each cell, the same for cells that facets join, and the exterior facets."""
    facets, per_cell = facets_of(cells, shape), shape.num_vertices
    first, which = distinct_rows(facets)
    counts = np.bincount(which)
    if len(crowded := first[counts > 2]):
        raise ValueError(
            f"cells overlap: more than two share the nodes {facets[crowded[0]]}, counting from 0. "
            "Look for a mistyped node, or for surfaces that lie on top of each other"
        )
    parts = _components(np.arange(len(facets)) // per_cell, first[which] // per_cell, len(cells))
    return parts, facets[first[counts == 1]]


def _places(points: Floats, radii: Floats) -> Indices:
    """A label for each point, the same for points that lie within each other's radii."""
    first, which = distinct_rows(points)
    reach = np.full(len(first), np.inf)
    np.minimum.at(reach, which, radii)
    tree = KDTree(points[first])
    most = tree.query_ball_point(tree.data, reach, return_length=True).max()
    distances, nearest = tree.query(tree.data, np.arange(1, most + 1))
    point, column = np.nonzero(distances <= np.minimum(reach[:, None], reach[nearest]))
    return _components(point, nearest[point, column], len(first))[which]


def merged_nodes(points: Floats, cells: Indices, shape: Shape, rounding: float) -> Indices:
    """For each node, the first one that coincides with it where several parts meet, or itself.

    So the two sides of a slit stay apart. `rounding` is the relative precision of the points.
    """
    parts, exterior = parts_of(cells, shape)
    merged = np.arange(len(points))
    if parts.max() == 0:
        return merged
    shortest = np.full(len(points), np.inf)
    for edge in combinations(range(shape.num_vertices), 2):
        lengths = np.linalg.norm(np.subtract(*points[cells[:, edge].T]), axis=1)
        np.minimum.at(shortest, cells[:, edge], lengths[:, None])
    lowest, highest = np.full(len(points), len(cells)), np.full(len(points), -1)
    np.minimum.at(lowest, cells, parts[:, None])
    np.maximum.at(highest, cells, parts[:, None])

    outer = np.unique(exterior)
    # A computed coordinate is off by a few units in the last place of the largest.
    noise = 8 * rounding * np.abs(points[outer]).max()
    radii = np.clip(noise, _COINCIDENT * shortest[outer], _MOST_ROUNDING * shortest[outer])
    place = _places(points[outer], radii)
    first = outer[np.unique(place, return_index=True)[1]][place]
    has_several_parts = np.bincount(place, highest[outer] != lowest[first]) + np.bincount(
        place, lowest[outer] != lowest[first]
    )
    merged[outer] = np.where(has_several_parts[place], first, outer)
    return merged
