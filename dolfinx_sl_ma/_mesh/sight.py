"""Whether one site can see another within a domain that is not convex.

A solution on such a domain is convex only along the segments that lie in it. So a site behind a
hole or a notch must not cut another's cell.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper
from .box_tree import LEAF, BoxTree, box_tree, next_box
from .marching import Vector, cramer, minus, position
from .nodes import Nodes

# Facets are widened by this fraction, or a segment could slip through between two of them.
_ROUNDING = 1e-9
# A boundary node is looked for this fraction of the way into its cells, on its own side of a slit.
_INWARDS = 1e-3


class Walls(NamedTuple):
    """The facets of a boundary: the rows of `corners`, d for each, and a tree of their boxes."""

    corners: Floats
    tree: BoxTree

    @staticmethod
    def of(facets: Floats) -> "Walls":
        """From coordinates by facet, corner and axis."""
        low, high = facets.min(axis=1), facets.max(axis=1)
        margin = _ROUNDING * (high - low).max(axis=1, keepdims=True)
        corners = np.array(facets.reshape(-1, facets.shape[2]), order="C")
        return Walls(corners, box_tree(low - margin, high + margin))


class Sight(NamedTuple):
    """A site counts only if no wall lies between its point in `aims` and the eye."""

    walls: Walls
    aims: Floats

    @staticmethod
    def within(nodes: Nodes) -> "Sight":
        """For the owned nodes, in the round domain. Every rank holds all walls. Collective."""
        y = nodes.points @ nodes.to_round
        walls = Walls.of(np.concatenate(nodes.comm.allgather(y[nodes.facets.nodes])))
        sums = to_centres(y, nodes.cells[nodes.cells_at(nodes.boundary)])
        sums = np.column_stack([nodes.combined(column) for column in sums.T])
        return Sight(
            walls, moved_inwards(y[: nodes.num_owned], nodes.boundary, sums[: nodes.num_owned])
        )


def to_centres(points: Floats, cells: Indices) -> Floats:
    """For each point the sum of the vectors to the centres of its cells, and then their number."""
    sums = np.zeros((len(points), points.shape[1] + 1))
    vectors = points[cells].mean(axis=1, keepdims=True) - points[cells]
    np.add.at(sums, cells, np.pad(vectors, ((0, 0), (0, 0), (0, 1)), constant_values=1))
    return sums


def moved_inwards(points: Floats, on_walls: Mask, sums: Floats) -> Floats:
    """The points at which these are looked for, given the sums from `to_centres`."""
    aims = points.copy()
    aims[on_walls] += _INWARDS * sums[on_walls, :-1] / sums[on_walls, -1:]
    return aims


@helper
def _meets_box(boxes: Floats, box: int, tail: Vector, arm: Vector) -> bool:
    d, start, end = boxes.shape[1] // 2, 0.0, 1.0
    for axis in range(d):
        low, high = boxes[box, axis] - tail[axis], boxes[box, d + axis] - tail[axis]
        if arm[axis] > 0:
            start, end = max(start, low / arm[axis]), min(end, high / arm[axis])
        elif arm[axis] < 0:
            start, end = max(start, high / arm[axis]), min(end, low / arm[axis])
        elif low > 0 or high < 0:
            return False
    return start <= end


@helper
def _meets_facet(corners: Floats, facet: int, tail: Vector, arm: Vector) -> bool:
    d = corners.shape[1]
    origin = position(corners, d * facet)
    first = minus(position(corners, d * facet + 1), origin)
    second = minus(position(corners, d * facet + 2), origin) if d == 3 else (0.0, 0.0, 1.0)
    _, s, t, back = cramer(first, second, arm, minus(tail, origin), arm)[0]
    return bool(min(s, t, 1 - s - t) >= -_ROUNDING and -1 <= back <= 0)


@helper
def is_hidden(walls: Walls, tail: Vector, head: Vector) -> bool:
    """Whether the segment between two points inside the domain meets its boundary."""
    (order, boxes), arm, box = walls.tree, minus(head, tail), 1
    while box and len(order):
        meets = _meets_box(boxes, box, tail, arm)
        if meets and 2 * box < len(boxes):
            box *= 2
            continue
        first = (box - len(boxes) // 2) * LEAF
        for slot in range(first, min(first + LEAF, len(order)) if meets else first):
            if _meets_facet(walls.corners, order[slot], tail, arm):
                return True
        box = next_box(box)
    return False
