"""Cut arms of any direction where they first touch the boundary, by the rule of `clipping`."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel
from .._mesh.box_tree import LEAF, box_tree, next_box
from .._mesh.topology import Outline
from .clipping import TOUCH, UNLOCATED, first_touch, is_better_touch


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
def _cut(
    facets: Floats, boxes: Floats, x: float, y: float, dx: float, dy: float, noise: float
) -> tuple[float, int]:
    """The share of the arm (dx, dy) that is left, and the facet that it touches or -1."""
    length = whole = math.sqrt(dx * dx + dy * dy)
    ex, ey, margin = dx / whole, dy / whole, 2 * (TOUCH * whole + noise)
    touched, best_rank, box = -1, -np.inf, 1
    while box:
        left, bottom = boxes[box, 0] - x - margin, boxes[box, 1] - y - margin
        right, top = boxes[box, 2] - x + margin, boxes[box, 3] - y + margin
        meets = (
            (left <= max(length * ex, 0.0))
            & (right >= min(length * ex, 0.0))
            & (bottom <= max(length * ey, 0.0))
            & (top >= min(length * ey, 0.0))
            & (
                abs(ex * (bottom + top) - ey * (left + right))
                <= abs(ex) * (top - bottom) + abs(ey) * (right - left)
            )
        )
        if meets and 2 * box < len(boxes):
            box *= 2
            continue
        if meets:
            first = (box - len(boxes) // 2) * LEAF
            for j in range(first, min(first + LEAF, len(facets))):
                ax, ay, bx, by = (
                    facets[j, 0] - x,
                    facets[j, 1] - y,
                    facets[j, 2] - x,
                    facets[j, 3] - y,
                )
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
def cut_arms(tree: FacetTree, x: Floats, noise: Floats, arms: Floats) -> Indices:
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
        for a in range(arms.shape[1]):
            dx, dy = arms[i, a, 0], arms[i, a, 1]
            share, facet = _cut(facets, boxes, x[i, 0], x[i, 1], dx, dy, noise[i])
            if facet >= 0:
                arms[i, a, 0], arms[i, a, 1], cells[i, a] = (
                    share * dx,
                    share * dy,
                    facet_cells[facet],
                )
    return cells
