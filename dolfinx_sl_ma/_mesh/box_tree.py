"""A binary tree of boxes, in any dimension. A box is a row of its lower and its upper corner."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper
from .proximity import spatial_order

LEAF = 4


class BoxTree(NamedTuple):
    """Box i holds the boxes 2i and 2i + 1. Those of the second half hold `LEAF` items each.

    Attributes:
        order: The items, as the leaves hold them.
    """

    order: Indices
    boxes: Floats


def box_tree(low: Floats, high: Floats) -> BoxTree:
    """Sort items into a tree, by the corners of their boxes."""
    order, width = spatial_order((low + high) / 2), 2 * low.shape[1]
    leaves = 2 ** math.ceil(math.log2(len(order) / LEAF + 1))
    # With the upper corners negated, a minimum merges boxes.
    level = np.full((leaves * LEAF, width), np.inf)
    level[: len(order)] = np.hstack([low, -high])[order]
    levels = [level.reshape(-1, LEAF, width).min(axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, levels[0].reshape(-1, 2, width).min(axis=1))
    return BoxTree(order, np.vstack([levels[0], *levels]) * np.repeat([1, -1], width // 2))


@helper
def next_box(box: int) -> int:
    """The box after this one and all that it holds, in depth-first order; 0 at the end."""
    while box & 1:
        box >>= 1
    return box + 1 if box else 0
