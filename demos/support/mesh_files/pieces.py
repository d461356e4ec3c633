"""From the arrays in a file to ones that DOLFINx can be given without aborting."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..meshes import Simplices

# Two nodes coincide if they are closer than this share of the shortest edge at them.
_COINCIDENT = 1e-4
_DIMENSIONS = {
    "vertex": 0,
    "line|curve|edge": 1,
    "tri|quad|polygon|pixel": 2,
    "tet|hex|wedge|prism|pyramid|polyhedron|voxel": 3,
}


class Piece(NamedTuple):
    """Points, and blocks of cells by the name of their type. Vertices come first in a cell."""

    points: Any
    blocks: list[tuple[str, Any]]

    @property
    def dimension(self) -> int:
        """The highest among the cells."""
        return max((dimension_of(kind) for kind, cells in self.blocks if len(cells)), default=0)


def dimension_of(kind: str) -> int:
    """That of a type of cell, by any program's name for it. It is 0 for an unknown one."""
    return max(dim * bool(re.search(names, kind, re.I)) for names, dim in _DIMENSIONS.items())


def _simplices(piece: Piece, dimension: int) -> Any:
    """The vertices of the piece's cells of that dimension."""
    blocks, count = [np.empty((0, dimension + 1))], len(piece.points)
    for kind, cells in piece.blocks:
        if dimension_of(kind) == dimension and len(cells):
            if not re.search("tri|tet", kind, re.I) or re.search("quad|hex", kind, re.I):
                raise ValueError(
                    f"it has {kind} cells, but only triangles and tetrahedra are supported"
                )
            if np.ndim(cells) != 2 or np.shape(cells)[1] <= dimension:
                raise ValueError(f"its {kind} cells have too few nodes")
            blocks.append(cells[:, : dimension + 1])
    cells = np.concatenate(blocks)
    if (unknown := ~((cells >= 0) & (cells < count) & (cells == np.round(cells)))).any():
        cell, corner = np.argwhere(unknown)[0]
        raise ValueError(
            f"cell {cell} names node {cells[cell, corner]:.12g}, but the nodes are 0 to "
            f"{count - 1}. A node is missing, or the numbers are off by one. Export it again"
        )
    return cells.astype(np.int64)


def _in_space(points: Any) -> Any:
    if np.ndim(points) != 2 or np.shape(points)[1] not in (2, 3):
        raise ValueError("its nodes do not have two or three coordinates each")
    return np.pad(np.asarray(points, np.float64), ((0, 0), (0, 3 - points.shape[1])))


def _distinct(cells: Any) -> Any:
    """Files repeat a cell for each group that it is in."""
    return np.unique(np.sort(cells, axis=1), axis=0)


def assemble(pieces: Sequence[Piece]) -> Simplices:
    """The cells of the highest dimension, each once, and the points of all pieces."""
    dimension = max((piece.dimension for piece in pieces), default=0)
    if dimension < 2:
        raise ValueError(
            "it has no triangles or tetrahedra. If it has physical groups, put the domain in one"
        )
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    points = np.concatenate([_in_space(piece.points) for piece in pieces])
    cells = _distinct(
        np.concatenate([_simplices(p, dimension) + s for p, s in zip(pieces, starts, strict=False)])
    )
    if len(bad := cells[~np.isfinite(points).all(axis=1)[cells]]):
        raise ValueError(f"node {bad[0]}, counting from 0, has the coordinates {points[bad[0]]}")
    if len(bad := cells[(np.diff(cells) == 0).any(axis=1)]):
        raise ValueError(f"a cell names one node twice: {bad[0]}, counting from 0")
    return points if dimension == 3 or points[cells, 2].any() else points[:, :2], cells


def _components(first: Any, second: Any, size: int) -> Any:
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)[1]


def _parts(cells: Any) -> Any:
    """A label for each cell, the same for those that are joined through facets."""
    corners = cells.shape[1]
    facets = cells[:, list(combinations(range(corners), corners - 1))].reshape(-1, corners - 1)
    order = np.lexsort(facets.T)
    shared = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    if len(crowded := shared[1:][np.diff(shared) == 1]):
        raise ValueError(
            f"cells overlap: more than two share the nodes {facets[order[crowded[0]]]}, counting "
            "from 0. Look for a mistyped node, or for surfaces that lie on top of each other"
        )
    return _components(order[shared] // corners, order[shared + 1] // corners, len(cells))


def merge_parts(points: Any, cells: Any, remarks: list[str]) -> Simplices:
    """Join separate parts where their nodes coincide. The two sides of a slit stay apart."""
    part, shortest = np.full(len(points), -1), np.full(len(points), np.inf)
    part[cells] = _parts(cells)[:, None]
    if part.max() == 0:
        return points, cells
    for edge in combinations(range(cells.shape[1]), 2):
        lengths = np.linalg.norm(np.subtract(*points[cells[:, edge].T]), axis=1)
        np.minimum.at(shortest, cells[:, edge], lengths[:, None])
    used = np.flatnonzero(part >= 0)
    distances, nearest = KDTree(points[used]).query(points[used], min(8, len(used)))
    apart = part[used[nearest]] != part[used, None]
    node, neighbour = np.nonzero(apart & (distances <= _COINCIDENT * shortest[used, None]))
    merged = _components(used[node], used[nearest[node, neighbour]], len(points))
    if count := len(points) - merged.max() - 1:
        remarks.append(f"Merged {count} node(s) that separate parts had in the same place.")
    cells = _distinct(merged[cells])
    _parts(cells)
    return points[np.unique(merged, return_index=True)[1]], cells
