"""A k-d tree of *sites* x_j with heights u_j, for finding those whose x_j·y − u_j is large.

Each box of the tree has a plane that lies below the heights of its sites. That bounds x_j·y − u_j
for all of them at once, and tightly if the heights are those of a smooth function.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import inlined, kernel

_LEAF = 6  # The most sites in a box that is not split.
MAX_DEPTH = 64
# The rows of a box's array.
CENTRE, HALF_WIDTH, SLOPE, LEVEL = range(4)


class SiteTree(NamedTuple):
    """A complete binary tree. Box 1 is the root, and box k has the halves 2k and 2k + 1.

    Attributes:
        sites: The sites, in `kd_order`.
        ranges: The first site of each box, and the one after its last.
        boxes: For each box its centre, its half widths, its plane's slope, and in the first entry
            of the last row the plane's height at the centre.
    """

    sites: Floats
    heights: Floats
    ranges: Indices
    boxes: Floats


def _depth(count: int) -> int:
    return (max(count - 1, 0) // _LEAF).bit_length()


def _starts(count: int, depth: int) -> Indices:
    """Where the boxes of one depth start among `count` sites, and where the last ends."""
    return (count * np.arange(2**depth + 1)) >> depth


def kd_order(sites: Floats) -> Indices:
    """Argsort the sites, so that halving the list again and again gives compact boxes."""
    order = np.arange(len(sites))
    for depth in range(_depth(len(sites))):
        starts, points = _starts(len(sites), depth), sites[order]
        low, high = (extreme.reduceat(points, starts[:-1]) for extreme in (np.minimum, np.maximum))
        box = np.repeat(np.arange(2**depth), np.diff(starts))
        axis, width = (high - low).argmax(axis=1)[box], (high - low).max(axis=1)[box]
        along = points[np.arange(len(points)), axis] - low[box, axis]
        order = order[np.argsort(2 * box + along / np.where(width > 0, width, 1))]
    return order


@kernel
def _fit_planes(tree: SiteTree) -> None:
    """Correct the slope of each box's parent by a regression per axis, and lower the plane."""
    sites, heights, ranges, boxes = tree
    d, rest = sites.shape[1], heights.copy()  # What the slopes so far leave of the heights.
    for box in range(1, len(boxes)):
        first, stop, level = ranges[box, 0], ranges[box, 1], np.inf
        for axis in range(d):
            centre = boxes[box, CENTRE, axis]
            sum_x = sum_xx = sum_u = sum_xu = 0.0
            for j in range(np.uint32(first), np.uint32(stop)):
                x, u = sites[j, axis] - centre, rest[j] - rest[first]
                sum_x, sum_xx, sum_u, sum_xu = sum_x + x, sum_xx + x * x, sum_u + u, sum_xu + x * u
            # Across a flat box the regression would fit the curvature along it.
            widest = 0.0
            for other in range(d):
                widest = max(widest, boxes[box, HALF_WIDTH, other])
            change = 0.0
            if 8 * boxes[box, HALF_WIDTH, axis] > widest:
                count = stop - first
                change = (count * sum_xu - sum_x * sum_u) / (count * sum_xx - sum_x * sum_x)
            boxes[box, SLOPE, axis] = boxes[box // 2, SLOPE, axis] + change
            for j in range(np.uint32(first), np.uint32(stop)):
                rest[j] -= change * (sites[j, axis] - centre)
        for j in range(np.uint32(first), np.uint32(stop)):
            height = heights[j]
            for axis in range(d):
                height -= boxes[box, SLOPE, axis] * (sites[j, axis] - boxes[box, CENTRE, axis])
            level = min(level, height)
        boxes[box, LEVEL, 0] = level


def site_tree(sites: Floats, max_depth: int = MAX_DEPTH) -> SiteTree:
    """The tree of at least one site, given in `kd_order`. It needs `with_heights` before use."""
    depths = range(min(_depth(len(sites)), max_depth) + 1)
    ranges = np.zeros((2 ** len(depths), 2), np.int64)
    boxes = np.zeros((len(ranges), 4, sites.shape[1]))
    for depth in depths:
        starts, layer = _starts(len(sites), depth), slice(2**depth, 2 ** (depth + 1))
        low, high = (extreme.reduceat(sites, starts[:-1]) for extreme in (np.minimum, np.maximum))
        ranges[layer] = np.column_stack([starts[:-1], starts[1:]])
        boxes[layer, CENTRE], boxes[layer, HALF_WIDTH] = (low + high) / 2, (high - low) / 2
    return SiteTree(np.ascontiguousarray(sites), np.zeros(len(sites)), ranges, boxes)


def with_heights(tree: SiteTree, heights: Floats) -> SiteTree:
    """The same tree for other heights. Its boxes are overwritten."""
    tree = tree._replace(heights=heights)
    _fit_planes(tree)
    return tree


@inlined
def is_leaf(tree: SiteTree, box: int) -> bool:
    """Whether a box has no halves."""
    return 2 * box >= len(tree.boxes)
