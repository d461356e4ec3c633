"""Find the sites whose half-spaces cut a Laguerre cell, as far as it has been clipped.

The cell of site i is where x_i·y − u_i is at least x_j·y − u_j for all j. It is convex, so site j
cuts it only if that fails at a vertex. A `site` is x_i as a tuple, whose length is known when
compiling.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, Floats, Indices, Mask
from .._base.jit import helper, inlined
from .._mesh.site_tree import CENTRE, HALF_WIDTH, LEVEL, MAX_DEPTH, SLOPE, SiteTree, is_leaf

Point = tuple[float, ...]
# Sites and vertices have a size of about 1. On a regular grid many planes meet in one vertex, and
# cuts that are only due to rounding would cost time.
_ROUNDING = 4 * EPS


class Sites(NamedTuple):
    """The sites that a rank knows of, and stand-ins for the others.

    A stand-in is a corner of a plane below the heights of a block of another rank's sites.

    Attributes:
        columns: For each site of the tree its column in the Jacobian, or -1 for a stand-in.
        cutting: Is set for the stand-ins that would cut a cell.
        neighbours: For each site, the number of those that last bounded its cell, and then some of
            them. They mostly do so again, so they are tried first.
        is_unchanged: Whether the heights are those for which all these were found.
    """

    tree: SiteTree
    columns: Indices
    cutting: Mask
    neighbours: Indices
    is_unchanged: bool


class Search(NamedTuple):
    """The state of the search for one cell.

    Attributes:
        boxes: A stack of the boxes that are yet to be looked at.
        stand_ins: The stand-ins that would have cut the cell when they were found.
        counters: The lengths of these two lists, the next site of the present leaf, its end, and
            the cell's own site.
        excess: At each vertex, by how much the site that was last found exceeds the cell's own.
    """

    boxes: Indices
    stand_ins: Indices
    counters: Indices
    excess: Floats

    @staticmethod
    def for_cells(num_sites: int, num_vertices: int) -> "Search":
        """Allocate for cells with so many vertices at most."""
        boxes, stand_ins, counters = (np.empty(n, np.int64) for n in (MAX_DEPTH, num_sites, 5))
        return Search(boxes, stand_ins, counters, np.empty(num_vertices))


@helper
def begin_search(search: Search, tree: SiteTree, i: int) -> None:
    """Start in the leaf of site i. The other halves on the way up to the root come next."""
    box, top = 1, 0
    while not is_leaf(tree, box):
        box = 2 * box + (i >= tree.ranges[2 * box, 1])
        search.boxes[top], top = box ^ 1, top + 1
    counters = search.counters
    counters[0], counters[1], counters[4] = top, 0, i
    counters[2], counters[3] = tree.ranges[box, 0], tree.ranges[box, 1]


@inlined
def _may_cut(
    boxes: Floats, box: int, site: Point, height: float, vertices: Floats, count: int
) -> bool:
    for k in range(np.uint32(count)):
        bound = height - boxes[box, LEVEL, 0]
        for axis in range(len(site)):
            y = vertices[k, axis]
            bound += (boxes[box, CENTRE, axis] - site[axis]) * y
            bound += boxes[box, HALF_WIDTH, axis] * abs(y - boxes[box, SLOPE, axis])
        if bound > _ROUNDING:
            return True
    return False


@inlined
def cuts(
    tree: SiteTree, j: int, site: Point, height: float, vertices: Floats, count: int, excess: Floats
) -> bool:
    """Whether site j cuts the cell, and by which `excess` at each vertex."""
    largest, rise = 0.0, tree.heights[j] - height + _ROUNDING
    for k in range(np.uint32(count)):
        value = -rise
        for axis in range(len(site)):
            value += (tree.sites[j, axis] - site[axis]) * vertices[k, axis]
        excess[k], largest = value + _ROUNDING, max(largest, value)
    return largest > 0


@inlined
def _nearer_half(boxes: Floats, box: int, site: Point) -> int:
    lead = 0.0
    for axis in range(len(site)):
        lead += (boxes[2 * box, CENTRE, axis] - site[axis]) ** 2
        lead -= (boxes[2 * box + 1, CENTRE, axis] - site[axis]) ** 2
    return 2 * box + (lead > 0)


@inlined
def next_cut(
    search: Search, sites: Sites, site: Point, height: float, vertices: Floats, count: int
) -> int:
    """The next site that cuts the cell with these `count` vertices, or -1 if none is left."""
    tree, (stack, stand_ins, counters, excess) = sites.tree, search
    top, first, stop, own = counters[0], counters[2], counters[3], counters[4]
    while True:
        for j in range(np.uint32(first), np.uint32(stop)):
            if cuts(tree, j, site, height, vertices, count, excess):
                if sites.columns[j] < 0:
                    stand_ins[counters[1]] = j
                    counters[1] += 1
                elif j != own:
                    counters[0], counters[2], counters[3] = top, j + 1, stop
                    return int(j)
        first = stop
        if top == 0:
            break
        top -= 1
        box = stack[top]
        if _may_cut(tree.boxes, box, site, height, vertices, count):
            if is_leaf(tree, box):
                first, stop = tree.ranges[box, 0], tree.ranges[box, 1]
            else:
                nearer = _nearer_half(tree.boxes, box, site)
                stack[top], stack[top + 1], top = nearer ^ 1, nearer, top + 2
    for k in range(counters[1]):
        if cuts(tree, stand_ins[k], site, height, vertices, count, excess):
            sites.cutting[stand_ins[k]] = True
    return -1
