"""Which things lie near which: a space-filling order, and tests between boxes.

A box is a row (x_min, y_min, x_max, y_max).
"""

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel

_BITS = 30
_BLOCK = 64


@kernel
def _hilbert_index(grid_points: Indices) -> Indices:
    index = np.zeros(len(grid_points), np.int64)
    for i in range(len(grid_points)):
        x, y = grid_points[i, 0], grid_points[i, 1]
        for bit in range(_BITS - 1, -1, -1):
            right, up = (x >> bit) & 1, (y >> bit) & 1
            index[i] = 4 * index[i] + ((3 * right) ^ up)
            # The lower quadrants are transposed, and the lower right one is also reflected.
            lower = up - 1
            swap = (x ^ y) & lower
            reflect = -right & lower
            x, y = x ^ swap ^ reflect, y ^ swap ^ reflect
    return index


def spatial_order(points: Floats) -> Indices:
    """Order points along a Hilbert curve, so that each run of them is compact."""
    if len(points) == 0:
        return np.empty(0, np.int64)
    shifted = points - points.min(axis=0)
    unit = shifted / (shifted.max() or 1.0)
    return np.argsort(_hilbert_index((unit * (2**_BITS - 1)).astype(np.int64)))


def cover(points: Floats, reach: Floats, count: int) -> tuple[Floats, Floats]:
    """Cover the points by at most `count` boxes. Return them, and the largest reach in each."""
    if len(points) == 0:
        return np.empty((0, 4)), np.empty(0)
    order = spatial_order(points)
    starts = np.arange(0, len(points), -(-len(points) // count))
    points = points[order]
    boxes = np.hstack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)])
    return boxes, np.maximum.reduceat(reach[order], starts)


@kernel
def bounding_boxes(points: Floats, cells: Indices) -> Floats:
    """The box around each triangle."""
    boxes = np.empty((len(cells), 4))
    for c in range(len(cells)):
        for axis in range(2):
            p, q, r = (
                points[cells[c, 0], axis],
                points[cells[c, 1], axis],
                points[cells[c, 2], axis],
            )
            boxes[c, axis], boxes[c, axis + 2] = min(p, q, r), max(p, q, r)
    return boxes


@helper
def _within(boxes: Floats, i: int, targets: Floats, j: int, distance: float) -> bool:
    dx = max(boxes[i, 0] - targets[j, 2], targets[j, 0] - boxes[i, 2], 0.0)
    dy = max(boxes[i, 1] - targets[j, 3], targets[j, 1] - boxes[i, 3], 0.0)
    return bool(dx * dx + dy * dy <= distance * distance)


@kernel
def within_reach(boxes: Floats, targets: Floats, reach: Floats) -> Mask:
    """Mark the boxes that come within `reach[j]` of some target box j.

    It is fast if consecutive boxes lie together, since they are screened in blocks.
    """
    marked = np.zeros(len(boxes), np.bool_)
    hull = np.empty((len(boxes) // _BLOCK + 1, 4))
    for start in range(0, len(boxes), _BLOCK):
        block, stop = start // _BLOCK, min(start + _BLOCK, len(boxes))
        for axis in range(2):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, boxes[i, axis]), max(high, boxes[i, axis + 2])
            hull[block, axis], hull[block, axis + 2] = low, high
        for j in range(len(targets)):
            if _within(hull, block, targets, j, reach[j]):
                for i in range(start, stop):
                    marked[i] = marked[i] or _within(boxes, i, targets, j, reach[j])
    return marked
