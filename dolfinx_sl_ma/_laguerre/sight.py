"""Whether one site can see another within a domain that is not convex.

A solution on such a domain is convex only along the segments that lie in it. So a site behind a
hole or a notch must not cut another's cell.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.jit import helper
from .._mesh.box_tree import LEAF, BoxTree, box_tree, next_box
from .._mesh.marching import Vector, cramer, minus, position

# Facets are widened by this fraction, or a segment could slip through between two of them.
_ROUNDING = 1e-9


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
