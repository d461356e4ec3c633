"""A coarser mesh of triangles on a subset of the nodes, by collapsing edges.

The nodes on the boundary and those between two ranks stay. So the domain is the same, each rank
keeps its part of it, and nothing is sent. A graded or stretched mesh stays so.
"""

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel
from . import topology
from .nodes import Nodes

# In the passes, edges collapse up to these lengths, in the local coordinates of the first mesh.
# That leaves about one node in 20.
_LENGTHS = (1.6, 2.4, 3.0, 3.0)
# A collapse may leave a triangle this quality, where an equilateral one has 1.
_LEAST_QUALITY = 0.25


@helper
def _offset(points: Floats, to_local: Floats, node: int, other: int) -> tuple[float, float]:
    """Where another node lies in the local coordinates of this one."""
    x, y = points[other, 0] - points[node, 0], points[other, 1] - points[node, 1]
    return (
        to_local[node, 0, 0] * x + to_local[node, 0, 1] * y,
        to_local[node, 1, 0] * x + to_local[node, 1, 1] * y,
    )


@helper
def _quality(ring: Floats, apex: int, side: int) -> float:
    """That of the triangle from the start of one side of a ring to another side. Signed."""
    ax, ay = ring[side, 0] - ring[apex, 0], ring[side, 1] - ring[apex, 1]
    bx, by = ring[side, 2] - ring[apex, 0], ring[side, 3] - ring[apex, 1]
    return 3**0.5 * (ax * by - ay * bx) / (ax * (ax - bx) + ay * (ay - by) + bx * bx + by * by)


@helper
def _best_corner(ring: Floats, ends: Indices, count: int, longest: float) -> int:
    """The side of a node's ring at whose start the best triangles meet, or -1 if none will do."""
    best, highest = -1, _LEAST_QUALITY
    for apex in range(count):
        if ring[apex, 0] ** 2 + ring[apex, 1] ** 2 < longest**2:
            least = np.inf
            for side in range(count):
                if side != apex and ends[side, 1] != ends[apex, 0]:
                    least = min(least, _quality(ring, apex, side))
            if least > highest:
                best, highest = apex, least
    return best


@kernel
def _collapse(
    points: Floats,
    to_local: Floats,
    cells: Indices,
    around: tuple[Indices, Indices],
    can_go: Mask,
    longest: float,
) -> tuple[Indices, Floats]:
    """Merge nodes into a neighbour, and fill the rows of the cells that vanish with -1.

    Returns for each of those nodes a row of itself and the corners of the new cell that holds it,
    and its barycentric coordinates there. `around` is from `cells_around_nodes`.
    """
    offsets, star = around
    valence = np.diff(offsets)
    room = max(valence) if len(valence) else 0
    # For each cell at a node, the side across: its ends' coordinates in `ring`. In `ends` their
    # numbers, the cell's, and the node's corner in it.
    ring, ends = np.empty((room, 4)), np.empty((room, 4), np.int32)
    gone, weights, num_gone = np.empty((len(can_go), 4), np.int32), np.empty((len(can_go), 3)), 0
    for node in range(len(can_go)):
        if not can_go[node]:
            continue
        count = 0
        for c in star[offsets[node] : offsets[node + 1]]:
            if cells[c, 0] >= 0:
                k = (cells[c, 1] == node) + 2 * (cells[c, 2] == node)
                tail, head = cells[c, (k + 1) % 3], cells[c, (k + 2) % 3]
                ends[count, 0], ends[count, 1], ends[count, 2], ends[count, 3] = tail, head, c, k
                ring[count, 0], ring[count, 1] = _offset(points, to_local, node, tail)
                ring[count, 2], ring[count, 3] = _offset(points, to_local, node, head)
                count += 1
        apex = _best_corner(ring, ends, count, longest)
        if apex < 0:
            continue
        target, x, y = ends[apex, 0], ring[apex, 0], ring[apex, 1]
        deepest = -np.inf
        for side in range(count):
            tail, head, c = ends[side, 0], ends[side, 1], ends[side, 2]
            if tail == target or head == target:
                cells[c, 0] = cells[c, 1] = cells[c, 2] = -1
                continue
            cells[c, ends[side, 3]] = target
            ax, ay, bx, by = ring[side, 0], ring[side, 1], ring[side, 2], ring[side, 3]
            p, q, r = ax * by - ay * bx, bx * y - by * x, x * ay - y * ax
            total, row = p + q + r, num_gone
            depth = min(p, q, r) / total
            if depth > deepest:
                deepest = depth
                gone[row, 0], gone[row, 1], gone[row, 2], gone[row, 3] = node, target, tail, head
                weights[row, 0], weights[row, 1], weights[row, 2] = p / total, q / total, r / total
        num_gone += 1
        if target < len(can_go):
            can_go[target] = False  # Its `star` lacks the cells that it has just gained.
    return gone[:num_gone], weights[:num_gone]


@kernel
def _interpolate(gone: Indices, weights: Floats, values: Floats) -> None:
    """Fill in the rows of the nodes that have gone, the last one first."""
    for i in range(len(gone) - 1, -1, -1):
        for k in range(values.shape[1]):
            total = 0.0
            for corner in range(3):
                total += weights[i, corner] * values[gone[i, 1 + corner], k]
            values[gone[i, 0], k] = total


class Decimation:
    """A mesh with about a twentieth of the nodes. Construction and all methods are collective.

    Attributes:
        coarse: Its nodes.
        kept: The index of each of its owned nodes among those of the fine mesh.
    """

    def __init__(self, nodes: Nodes, to_local: Floats) -> None:
        """`to_local` holds the matrix to the local coordinates of each owned node."""
        self._nodes, num_local, owned = nodes, len(nodes.x), slice(nodes.num_owned)
        valence = np.bincount(nodes.cells.ravel(), minlength=num_local)
        can_go = ~nodes.boundary & (nodes.combined(valence) == valence)[owned]
        cells, self._passes = nodes.cells.copy(), []
        is_kept = np.ones(num_local, bool)
        for longest in _LENGTHS:
            around = topology.cells_around_nodes(cells, num_local)
            candidates = can_go & is_kept[owned]
            gone, weights = _collapse(nodes.points, to_local, cells, around, candidates, longest)
            cells, is_kept[gone[:, 0]] = cells[cells[:, 0] >= 0], False
            self._passes.append((gone.copy(), weights.copy()))
        is_kept[nodes.num_owned :] = valence[nodes.num_owned :] > 0
        self._local = np.flatnonzero(is_kept)
        self.kept = self._local[self._local < nodes.num_owned]
        self.coarse = nodes.subset(self._local, cells)

    def interpolated(self, coarse: Floats) -> Floats:
        """Rows of values at the fine mesh's owned nodes, from those at the coarse one's.

        Each is a mean of coarse rows nearby, which is exact for a plane.
        """
        values = np.empty((len(self._nodes.x), coarse.shape[1]))
        values[self._local] = self.coarse.with_ghosts(coarse)
        for gone, weights in reversed(self._passes):
            _interpolate(gone, weights, values)
        return values[: self._nodes.num_owned]
