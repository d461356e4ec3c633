"""The discrete Legendre transform: for a slope y, the largest x_j·y − u_j over all ranks' sites."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, inlined, kernel
from .marching import dot, minus, position
from .sight import Sight, Walls, is_hidden
from .site_tree import (
    CENTRE,
    HALF_WIDTH,
    LEVEL,
    MAX_DEPTH,
    SLOPE,
    SiteTree,
    is_leaf,
    kd_order,
    site_tree,
    with_heights,
)


class Queries(NamedTuple):
    """Slopes in groups, each of which is searched for at once. That pays if they lie together.

    Attributes:
        starts: Group i has the slopes from `starts[i]` up to `starts[i + 1]`.
        maxima: For each slope, the largest value so far.
        eyes: With a `Sight`, for each group the point from which it looks, and then how far.
    """

    starts: Indices
    slopes: Floats
    maxima: Floats
    eyes: Floats


@inlined
def _may_exceed(
    boxes: Floats, box: int, slopes: Floats, maxima: Floats, first: int, stop: int
) -> bool:
    """Whether a site in a box may raise the maximum for one of these slopes."""
    for k in range(np.uint32(first), np.uint32(stop)):
        bound = -boxes[box, LEVEL, 0]
        for axis in range(slopes.shape[1]):
            y = slopes[k, axis]
            bound += boxes[box, CENTRE, axis] * y
            bound += boxes[box, HALF_WIDTH, axis] * abs(y - boxes[box, SLOPE, axis])
        if bound > maxima[k]:
            return True
    return False


@inlined
def _is_beyond(boxes: Floats, box: int, eyes: Floats, i: int) -> bool:
    """Whether a box is out of the range of eye i."""
    square, d = 0.0, eyes.shape[1] - 1
    for axis in range(d):
        distance = abs(eyes[i, axis] - boxes[box, CENTRE, axis]) - boxes[box, HALF_WIDTH, axis]
        square += max(distance, 0.0) ** 2
    return bool(square > eyes[i, d] ** 2)


@helper
def sees(sight: Sight, eyes: Floats, i: int, j: int) -> bool:
    """Whether site j is within the range of eye i, and no wall lies between."""
    d, aim = eyes.shape[1] - 1, position(sight.aims, j)
    eye = eyes[i, 0], eyes[i, 1], eyes[i, 2] if d == 3 else 0.0
    arm = minus(aim, eye)
    return bool(dot(arm, arm) <= eyes[i, d] ** 2 and not is_hidden(sight.walls, eye, aim))


@inlined
def _steeper_half(boxes: Floats, box: int, slopes: Floats, k: int) -> int:
    """The half of a box at whose centre x·y − u seems the larger, where y is slope k."""
    lead = boxes[2 * box, LEVEL, 0] - boxes[2 * box + 1, LEVEL, 0]
    for axis in range(slopes.shape[1]):
        lead += (boxes[2 * box + 1, CENTRE, axis] - boxes[2 * box, CENTRE, axis]) * slopes[k, axis]
    return 2 * box + (lead > 0)


@helper
def raise_maxima(
    tree: SiteTree, sight: Sight, queries: Queries, i: int, best: Indices, stack: Indices, leaf: int
) -> int:
    """Raise the maxima of group i to the largest x_j·y − u_j, and note each such j in `best`.

    Slopes often come in order. So it tries a `leaf` first, and returns the one to try next.
    """
    (sites, heights, ranges, boxes), (starts, slopes, maxima, eyes) = tree, queries
    first, stop, stack[0], stack[1], top = starts[i], starts[i + 1], 1, leaf, 2
    while top:
        top -= 1
        box = stack[top]
        if len(eyes) and _is_beyond(boxes, box, eyes, i):
            continue
        if not _may_exceed(boxes, box, slopes, maxima, first, stop):
            continue
        if not is_leaf(tree, box):
            likelier = _steeper_half(boxes, box, slopes, first)
            stack[top], stack[top + 1], top = likelier ^ 1, likelier, top + 2
            continue
        for j in range(np.uint32(ranges[box, 0]), np.uint32(ranges[box, 1])):
            is_seen = len(eyes) == 0
            for k in range(np.uint32(first), np.uint32(stop)):
                value = -heights[j]
                for axis in range(slopes.shape[1]):
                    value += sites[j, axis] * slopes[k, axis]
                if value > maxima[k]:
                    is_seen = is_seen or sees(sight, eyes, i, j)
                    if not is_seen:
                        break
                    maxima[k], best[k], leaf = value, j, box
    return leaf


@kernel
def _raise_all(tree: SiteTree, sight: Sight, queries: Queries) -> Indices:
    """For each slope the site that raises its maximum most, or -1 if none does."""
    best, stack = np.full(len(queries.slopes), -1), np.empty(MAX_DEPTH, np.int64)
    leaf = len(tree.boxes) // 2
    for i in range(len(queries.starts) - 1):
        leaf = raise_maxima(tree, sight, queries, i, best, stack, leaf)
    return best


class LegendreTransform:
    """The transform of heights at fixed sites, of which each rank has its own."""

    def __init__(self, comm: MPI.Comm, sites: Floats, sight: Sight | None = None) -> None:
        self._comm, self._order, d = comm, kd_order(sites), sites.shape[1]
        self._tree = site_tree(sites[self._order]) if len(sites) else None
        walls, aims = sight or (Walls.of(np.empty((0, d, d))), sites)
        self._sight = Sight(walls, np.ascontiguousarray(aims[self._order]))

    def set_heights(self, heights: Floats, rows: Floats) -> None:
        """Give each of this rank's sites a height, and a row by which it is reported."""
        self._rows = rows
        if self._tree is not None:
            self._tree = with_heights(self._tree, heights[self._order])

    def above(self, queries: Queries) -> tuple[Floats, Floats]:
        """For each slope its maximum, and the row of the site that has raised it or NaN.

        The queries travel round the ranks, so that none holds more than one rank's. Collective.
        """
        comm, found = self._comm, np.full((len(queries.slopes), self._rows.shape[1]), np.nan)
        queries = Queries._make(np.array(array, order="C") for array in queries)
        after, before = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
        for _ in range(comm.size):
            if self._tree is not None:
                best = _raise_all(self._tree, self._sight, queries)
                found[best >= 0] = self._rows[self._order[best[best >= 0]]]
            if comm.size > 1:
                queries, found = comm.sendrecv((queries, found), after, source=before)
        return queries.maxima, found


def legendre_transform(
    comm: MPI.Comm, sites: Floats, heights: Floats, rows: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """For each slope y the largest x_j·y − u_j on any rank, and that site's row. Collective.

    Each rank passes its own sites, with a row of `rows` for each, and its own slopes.
    """
    transform = LegendreTransform(comm, sites)
    transform.set_heights(heights, rows)
    starts, maxima = np.arange(len(slopes) + 1), np.full(len(slopes), -np.inf)
    return transform.above(Queries(starts, slopes, maxima, slopes[:0]))
