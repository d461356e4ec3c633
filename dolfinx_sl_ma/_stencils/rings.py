"""The neighbours of a node, found through the mesh's edges and never across the boundary."""

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel
from .._mesh.topology import Triangles

# Points count as collinear within this angle. It is wide, so that rounding never decides.
_FLAT = 1e-3


@helper
def _turn(points: Floats, origin: int, p: int, q: int) -> int:
    """1 if q is left of the line from `origin` through p, -1 if right of it, and 0 if on it."""
    px, py = points[p, 0] - points[origin, 0], points[p, 1] - points[origin, 1]
    qx, qy = points[q, 0] - points[origin, 0], points[q, 1] - points[origin, 1]
    cross, margin = px * qy - py * qx, _FLAT * abs(px * qx + py * qy)
    return int(cross > margin) - int(cross < -margin)


@helper
def _faces(points: Floats, cells: Indices, star: Indices, node: int, target: int) -> bool:
    """Whether the way from `node` to `target` starts in one of the cells `star`."""
    for c in star:
        corner = 0 if cells[c, 0] == node else (1 if cells[c, 1] == node else 2)
        right = _turn(points, node, cells[c, (corner + 1) % 3], target)
        left = _turn(points, node, cells[c, (corner + 2) % 3], target)
        if right >= 0 >= left and right != left:
            return True
    return False


@helper
def _crosses(points: Floats, start: int, end: int, tail: int, head: int) -> bool:
    """Whether the facet from `tail` to `head` meets the segment between `start` and `end`."""
    return (
        _turn(points, tail, head, start) * _turn(points, tail, head, end) < 0
        and _turn(points, start, end, tail) * _turn(points, start, end, head) <= 0
    )


@kernel
def ring_neighbours(
    mesh: Triangles,
    centres: Indices,
    eligible: Mask,
    wanted: int,
    max_rings: int,
) -> tuple[Indices, Indices]:
    """Search whole rings around each centre, until `wanted` eligible nodes are in plain sight.

    Returns `starts` and `found`: centre i has the nodes `found[starts[i]:starts[i + 1]]`, itself
    the first. Whole rings make the set independent of the numbering.
    """
    points, cells, neighbours, offsets, star = mesh
    starts = np.zeros(len(centres) + 1, np.int64)
    found = np.empty(2 * wanted * len(centres), np.int32)
    node_seen, queue = np.full(len(points), -1), np.empty(len(points) + 1, np.int32)
    cell_seen, facets = np.full(len(cells), -1), np.empty((3 * len(cells), 2), np.int32)
    for i in range(len(centres)):
        centre = queue[0] = centres[i]
        node_seen[centre] = i
        ring_start, size, num_facets, end = 0, 1, 0, starts[i]
        for ring in range(max_rings):
            ring_end = size
            for node in queue[ring_start:ring_end]:
                for c in star[offsets[node] : offsets[node + 1]]:
                    if cell_seen[c] == i:
                        continue
                    cell_seen[c] = i
                    for corner in range(3):
                        other = queue[size] = cells[c, corner]
                        size += node_seen[other] != i
                        node_seen[other] = i
                        if neighbours[c, corner] < 0:
                            facets[num_facets, 0] = cells[c, (corner + 1) % 3]
                            facets[num_facets, 1] = cells[c, (corner + 2) % 3]
                            num_facets += 1
            ring_start = ring_end

            if end + size > len(found):
                larger = np.empty(2 * (end + size), np.int32)
                for slot in range(end):
                    larger[slot] = found[slot]
                found = larger
            if ring == 0:
                found[end] = centre
                end += 1
            for node in queue[ring_end:size]:
                keep = eligible[node]
                # Rings run around the tip of a slit or notch, to nodes that lie behind it.
                if keep and ring > 0 and num_facets > 0:
                    keep = _faces(
                        points, cells, star[offsets[node] : offsets[node + 1]], node, centre
                    ) and _faces(
                        points, cells, star[offsets[centre] : offsets[centre + 1]], centre, node
                    )
                    for j in range(num_facets):
                        keep = keep and not _crosses(
                            points, centre, node, facets[j, 0], facets[j, 1]
                        )
                found[end] = node
                end += keep
            if end - starts[i] > wanted:
                break
        starts[i + 1] = end
    return starts, found[: starts[-1]]
