"""Maximize linear functions over a fixed set of points, by branch and bound.

The bounds come from a tree of oriented boxes. Around a patch of width s on a smooth surface such a
box is only s² thick, so a search visits a few boxes per level. Boxes along the axes would be s
thick, and √n of them would have to be visited.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, Floats, Indices, Mask
from .._base.jit import inlined, kernel

_LEAF = 16  # The most points in a leaf.


class OrientedBoxes(NamedTuple):
    """A complete binary tree. Box 1 is the root, and box i holds the points of 2i and 2i + 1.

    Attributes:
        points: The points, in the order given.
        leaves: The indices of the points in each box of the last level. A few occur twice.
        boxes: For each box its centre, and then the vector from there to a side, for each axis.
    """

    points: Floats
    leaves: Indices
    boxes: Floats


def oriented_boxes(points: Floats) -> OrientedBoxes:
    """Build the tree, by halving each box's points along their principal axis."""
    points = np.array(points, np.float64, order="C")
    depth = max(0, math.ceil(math.log2(len(points) / _LEAF)))
    order: Indices = np.arange(2**depth * math.ceil(len(points) / 2**depth)) % len(points)
    # Rounding must not put a box's bound below the value at one of its points.
    padding, levels = 64 * EPS * np.abs(points).max(), []
    for level in range(depth + 1):
        order = order.reshape(2**level, -1)
        mean = points[order].mean(axis=1, keepdims=True)
        offsets = (points[order] - mean).mT
        axes = np.linalg.eigh(offsets @ offsets.mT)[1].mT
        along = axes @ offsets
        low, high = along.min(axis=2, keepdims=True), along.max(axis=2, keepdims=True)
        centres = mean + (low + high).mT / 2 @ axes
        levels.append(np.hstack([centres, ((high - low) / 2 + padding) * axes]))
        order = np.take_along_axis(order, along[:, -1].argsort(axis=1), axis=1)
    return OrientedBoxes(points, order, np.ascontiguousarray(np.vstack([levels[0], *levels])))


@inlined
def _product(points: Floats, j: int, directions: Floats, i: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += points[j, axis] * directions[i, axis]
    return total


@inlined
def _bound(boxes: Floats, box: int, directions: Floats, i: int) -> float:
    """The maximum over a box of the product with direction i."""
    bound = 0.0
    for row in range(boxes.shape[1]):
        total = 0.0
        for axis in range(boxes.shape[2]):
            total += boxes[box, row, axis] * directions[i, axis]
        bound += abs(total) if row else total
    return bound


@kernel
def _search(
    tree: OrientedBoxes, directions: Floats, floor: float, enough: float
) -> tuple[Floats, Indices]:
    """The largest products above `floor`, and their points. Any above `enough` ends a search."""
    points, leaves, boxes = tree
    maxima, winners = np.empty(len(directions)), np.empty(len(directions), np.int64)
    stack, bounds, guess = np.empty(64, np.int64), np.empty(64), 0
    for i in range(len(directions)):
        # Successive directions are often alike, so the last winner rules out most boxes.
        best, winner = floor, 0
        value = _product(points, guess, directions, i)
        if value > best:
            best, winner = value, guess
        stack[0], bounds[0] = 1, np.inf
        size = 1
        while size and best <= enough:
            size -= 1
            box = stack[size]
            if not bounds[size] > best:
                continue
            if box < len(leaves):
                left = _bound(boxes, 2 * box, directions, i)
                right = _bound(boxes, 2 * box + 1, directions, i)
                # The child with the higher bound goes on top.
                at_left, at_right = (size + 1, size) if left >= right else (size, size + 1)
                stack[at_left], bounds[at_left] = 2 * box, left
                stack[at_right], bounds[at_right] = 2 * box + 1, right
                size += 2
                continue
            for slot in range(leaves.shape[1]):
                j = leaves[box - len(leaves), slot]
                value = _product(points, j, directions, i)
                if value > best or (value == best and j < winner):
                    best, winner = value, j
        maxima[i] = best
        winners[i] = guess = winner
    return maxima, winners


def _plain(array: Floats) -> Floats:
    """A writeable array of doubles in C order, since any other kind would need its own kernel."""
    return np.require(np.asarray(array), np.float64, ["C", "W"])


def maxima(
    tree: OrientedBoxes, directions: Floats, floor: float = -np.inf
) -> tuple[Floats, Indices]:
    """For each direction e the maximum of e·p over the tree's points, and the first such p's index.

    Where no product exceeds `floor`, the result is `floor` and the index 0.
    """
    return _search(tree, _plain(directions), float(floor), np.inf)


def exceeds(tree: OrientedBoxes, directions: Floats, level: float) -> Mask:
    """For each direction e, whether e·p > `level` for any of the tree's points."""
    level = float(level)
    return _search(tree, _plain(directions), level, level)[0] > level
