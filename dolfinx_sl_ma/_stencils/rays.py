"""Cut arms of any direction where they first touch the boundary, by the rule of `clipping`."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel
from .._mesh.box_tree import LEAF, box_tree, next_box
from .._mesh.topology import Outline
from .clipping import TOUCH, UNLOCATED, first_touch, is_better_touch

# A node's x and y, the rounding error around it, and the entries xx, xy and yy of its L⁻¹.
Origin = tuple[float, float, float, float, float, float]


class FacetTree(NamedTuple):
    """The outline's facets in the order of a `BoxTree`, and its boxes."""

    facets: Floats
    cells: Indices
    boxes: Floats


def facet_tree(outline: Outline) -> FacetTree:
    """Sort the facets into a tree."""
    tails, heads = outline.facets[:, :2], outline.facets[:, 2:]
    order, boxes = box_tree(np.minimum(tails, heads), np.maximum(tails, heads))
    return FacetTree(outline.facets[order], outline.cells[order], boxes)


@helper
def _is_clear(boxes: Floats, x: float, y: float, dx: float, dy: float) -> bool:
    """Whether no leaf comes within (dx, dy) of a point."""
    box = 1
    while box:
        if (
            boxes[box, 0] > x + dx
            or boxes[box, 1] > y + dy
            or boxes[box, 2] < x - dx
            or boxes[box, 3] < y - dy
        ):
            box = next_box(box)
        elif 2 * box < len(boxes):
            box *= 2
        else:
            return False
    return True


@helper
def _in_local(origin: Origin, px: float, py: float) -> tuple[float, float]:
    x, y, _, xx, xy, yy = origin
    return xx * (px - x) + xy * (py - y), xy * (px - x) + yy * (py - y)


@helper
def _cut(facets: Floats, boxes: Floats, origin: Origin, dx: float, dy: float) -> tuple[float, int]:
    """The share of the arm (dx, dy) that is left, and the facet that it touches or -1."""
    x, y, noise, xx, xy, yy = origin
    margin = 2 * (TOUCH * (abs(dx) + abs(dy)) + noise)
    # A touch is judged by an angle, which means something in the local coordinates only.
    ex, ey, noise = xx * dx + xy * dy, xy * dx + yy * dy, noise * (max(xx, yy) + abs(xy))
    length = whole = math.sqrt(ex * ex + ey * ey)
    ex, ey = ex / whole, ey / whole
    touched, best_rank, box = -1, -np.inf, 1
    while box:
        left, bottom = boxes[box, 0] - x - margin, boxes[box, 1] - y - margin
        right, top = boxes[box, 2] - x + margin, boxes[box, 3] - y + margin
        share = length / whole
        meets = (
            (left <= max(share * dx, 0.0))
            & (right >= min(share * dx, 0.0))
            & (bottom <= max(share * dy, 0.0))
            & (top >= min(share * dy, 0.0))
            & (
                abs(dx * (bottom + top) - dy * (left + right))
                <= abs(dx) * (top - bottom) + abs(dy) * (right - left)
            )
        )
        if meets and 2 * box < len(boxes):
            box *= 2
            continue
        if meets:
            first = (box - len(boxes) // 2) * LEAF
            for j in range(first, min(first + LEAF, len(facets))):
                ax, ay = _in_local(origin, facets[j, 0], facets[j, 1])
                bx, by = _in_local(origin, facets[j, 2], facets[j, 3])
                # A facet seen from behind is hidden by another. One seen edge-on is not.
                dot = max(ax * bx + ay * by, 0.0)
                if ax * by - ay * bx < -2 * (TOUCH * dot + noise * math.sqrt(dot)):
                    continue
                distance, rank = first_touch(ex, ey, ax, ay, bx, by, noise)
                if is_better_touch(distance, rank, length, best_rank, noise):
                    length, best_rank, touched = min(length, distance), rank, j
        box = next_box(box)
    return length / whole, touched


@kernel
def cut_arms(tree: FacetTree, x: Floats, noise: Floats, to_local: Floats, arms: Floats) -> Indices:
    """Shorten the vectors `arms[i, a]` from the points `x[i]` to their first touch.

    Returns the cell of each touched facet, or UNLOCATED. `noise` is the rounding error around x.
    """
    facets, facet_cells, boxes = tree
    cells = np.full(arms.shape[:2], UNLOCATED, np.int32)
    for i in range(len(x)):
        dx = dy = 0.0
        for a in range(arms.shape[1]):
            dx, dy = max(dx, abs(arms[i, a, 0])), max(dy, abs(arms[i, a, 1]))
        margin = 2 * (TOUCH * (dx + dy) + noise[i])
        if _is_clear(boxes, x[i, 0], x[i, 1], dx + margin, dy + margin):
            continue
        origin = x[i, 0], x[i, 1], noise[i], to_local[i, 0, 0], to_local[i, 0, 1], to_local[i, 1, 1]
        for a in range(arms.shape[1]):
            dx, dy = arms[i, a, 0], arms[i, a, 1]
            share, facet = _cut(facets, boxes, origin, dx, dy)
            if facet >= 0:
                arms[i, a, 0], arms[i, a, 1], cells[i, a] = (
                    share * dx,
                    share * dy,
                    facet_cells[facet],
                )
    return cells
