"""Find the simplex that holds a point or is nearest to it, among those of one rank."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, inlined, kernel
from .box_tree import LEAF, BoxTree, box_tree, next_box
from .marching import Vector, coordinates, dot, minus, position
from .proximity import bounding_boxes
from .topology import cell_neighbours, cells_around_nodes

# Barycentric coordinates may be this negative, or a point on an edge could miss both its cells.
_ROUNDING = 1e-12
# After so many steps from the last point's cell, a search of the tree is the quicker way.
_LONGEST_WALK = 12
ANY_LABEL = -1
_TINY = float(np.finfo(float).tiny)


@helper
def _on_segment(a: Vector, b: Vector, x: Vector) -> tuple[float, float]:
    """The squared distance from x to a segment, and the weight of b in the nearest point."""
    side, offset = minus(b, a), minus(x, a)
    along, length = dot(side, offset), dot(side, side)
    t = 0.0 if along <= 0 else 1.0 if along >= length else along / length
    gap = offset[0] - t * side[0], offset[1] - t * side[1], offset[2] - t * side[2]
    return dot(gap, gap), t


@helper
def on_triangle(a: Vector, b: Vector, c: Vector, x: Vector) -> Vector:
    """The squared distance from x to a triangle, and the weights of b and c in the nearest point.

    If c is b, the triangle is a segment.
    """
    p, q, offset = minus(b, a), minus(c, a), minus(x, a)
    pp, pq, qq, px, qx = dot(p, p), dot(p, q), dot(q, q), dot(p, offset), dot(q, offset)
    gram, s, t = pp * qq - pq * pq, qq * px - pq * qx, pp * qx - pq * px
    if s > 0 and t > 0 and s + t < gram:
        s, t = s / gram, t / gram
        foot = s * p[0] + t * q[0], s * p[1] + t * q[1], s * p[2] + t * q[2]
        return dot(minus(offset, foot), minus(offset, foot)), s, t
    (to_ab, s), (to_ac, t) = _on_segment(a, b, x), _on_segment(a, c, x)
    to_bc, r = _on_segment(b, c, x)
    if to_ab <= min(to_ac, to_bc):
        return to_ab, s, 0.0
    return (to_ac, 0.0, t) if to_ac <= to_bc else (to_bc, 1 - r, r)


@inlined
def _exit(points: Floats, cells: Indices, cell: int, x: Vector) -> int:
    """The corner of a cell whose opposite facet x is farthest beyond, or -1 if the cell holds x."""
    weights, worst, least = coordinates(points, cells, cell, x, x)[0], -1, -_ROUNDING
    for corner in range(cells.shape[1]):
        if not weights[corner] >= least:  # Also in a flat cell, where it is NaN.
            worst, least = corner, weights[corner]
    return worst


@helper
def _nearest_in(points: Floats, cells: Indices, cell: int, x: Vector) -> tuple[float, Vector]:
    """The squared distance from x to a cell that does not hold it, and the nearest point."""
    corners, least, nearest = cells.shape[1], np.inf, x
    for first in range(1 if corners == 3 else 4):
        a = position(points, cells[cell, first])
        b = position(points, cells[cell, (first + 1) % corners])
        c = position(points, cells[cell, (first + 2) % corners])
        square, s, t = on_triangle(a, b, c, x)
        if square < least:
            p, q = minus(b, a), minus(c, a)
            back = -s * p[0] - t * q[0], -s * p[1] - t * q[1], -s * p[2] - t * q[2]
            least, nearest = square, minus(a, back)
    return least, nearest


@helper
def _search(
    points: Floats,
    cells: Indices,
    tree: BoxTree,
    labels: Indices,
    label: int,
    x: Vector,
    bound: float,
) -> int:
    """A cell of this label that holds x, else the nearest within √`bound`, else -1."""
    (order, boxes), d, box, best = tree, points.shape[1], 1, -1
    while box:
        square = 0.0
        for axis in range(d):
            square += max(boxes[box, axis] - x[axis], x[axis] - boxes[box, d + axis], 0.0) ** 2
        if square <= bound and 2 * box < len(boxes):
            box *= 2
            continue
        first = (box - len(boxes) // 2) * LEAF
        for slot in range(first, min(first + LEAF, len(order)) if square <= bound else first):
            if label not in (ANY_LABEL, labels[order[slot]]):
                continue
            if _exit(points, cells, order[slot], x) < 0:
                return int(order[slot])
            if bound > 0:
                distance = _nearest_in(points, cells, order[slot], x)[0]
                if distance < bound:
                    best, bound = order[slot], distance
        box = next_box(box)
    return best


@kernel
def _locate(
    points: Floats,
    cells: Indices,
    neighbours: Indices,
    tree: BoxTree,
    labels: Indices,
    x: Floats,
    wanted: Indices,
    reach: float,
) -> tuple[Indices, Floats]:
    """For each point its cell or -1, and the way from the point to that cell."""
    found, gaps, cell = np.full(len(x), -1), np.zeros(x.shape), 0
    for i in range(len(x) if len(cells) else 0):
        target = position(x, i)
        for _ in range(_LONGEST_WALK):
            facet = _exit(points, cells, cell, target)
            if facet < 0 and wanted[i] in (ANY_LABEL, labels[cell]):
                found[i] = cell
            if facet < 0 or neighbours[cell, facet] < 0:
                break
            cell = neighbours[cell, facet]
        if found[i] >= 0:
            continue
        bound = reach**2
        # The walk's last cell bounds the distance, and so does the last point's.
        for known in (cell, found[i - 1] if i else -1):
            if reach and known >= 0 and wanted[i] in (ANY_LABEL, labels[known]):
                bound = min(bound, 2 * _nearest_in(points, cells, known, target)[0] + _TINY)
        found[i] = _search(points, cells, tree, labels, wanted[i], target, bound)
        if found[i] >= 0:
            cell = found[i]
            if _exit(points, cells, cell, target) >= 0:
                nearest = _nearest_in(points, cells, cell, target)[1]
                for axis in range(x.shape[1]):
                    gaps[i, axis] = nearest[axis] - target[axis]
    return found, gaps


class Located(NamedTuple):
    """For each point a simplex or -1, and the vector from the point to the nearest one in it."""

    simplices: Indices
    gaps: Floats


class SimplexSearch:
    """Locates points in triangles or tetrahedra. It is fastest if consecutive points are close."""

    def __init__(self, points: Floats, simplices: Indices, labels: Indices | None = None) -> None:
        self._labels = (
            np.zeros(len(simplices), np.int64) if labels is None else labels.astype(np.int64)
        )
        self._points, self._cells = points, simplices.astype(np.int32, order="C")
        if points.shape[1] == 2:
            p, q = (points[simplices[:, k]] - points[simplices[:, 0]] for k in (1, 2))
            clockwise = p[:, 0] * q[:, 1] < p[:, 1] * q[:, 0]
            self._cells[clockwise] = self._cells[clockwise, ::-1]
        stars = cells_around_nodes(self._cells, len(points))
        self._neighbours = cell_neighbours(points, self._cells, *stars)
        self._tree = box_tree(*np.hsplit(bounding_boxes(points, self._cells), 2))

    def locate(self, points: Floats, reach: float, labels: Indices | None = None) -> Located:
        """The simplex that holds each point, or else the nearest one within `reach`.

        With `labels`, only the simplices with a point's label count for it.
        """
        wanted = np.full(len(points), ANY_LABEL) if labels is None else labels.astype(np.int64)
        x = np.require(points, np.float64, ["C", "W"])
        return Located(
            *_locate(
                self._points,
                self._cells,
                self._neighbours,
                self._tree,
                self._labels,
                x,
                wanted,
                float(reach),
            )
        )
