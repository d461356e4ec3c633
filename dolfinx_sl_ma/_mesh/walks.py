"""Find the cell that holds the end of each arm.

`corners[c]` holds x, y of the three vertices of cell c, anticlockwise.
"""

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel

# Walks can circle on meshes that are far from Delaunay.
_MAX_STEPS = 1000


@helper
def _areas(corners: Floats, c: int, x: float, y: float) -> tuple[float, float, float]:
    """The barycentric coordinates of a point, times twice the cell's area.

    Two cells get exactly opposite values for their common facet, so no point falls between them.
    """
    ax, ay = corners[c, 0] - x, corners[c, 1] - y
    bx, by = corners[c, 2] - x, corners[c, 3] - y
    cx, cy = corners[c, 4] - x, corners[c, 5] - y
    return bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx


@helper
def _walk(
    corners: Floats, neighbours: Indices, ends: Floats, cells: Indices, arms: Indices, count: int
) -> None:
    """Move `cells[a]` to the cell that holds `ends[:, a]`, for the first `count` of `arms`.

    A walk that meets the boundary ends with a negative cell. All walks advance in step and without
    branches, so that the processor overlaps them.
    """
    for _ in range(_MAX_STEPS):
        if count == 0:
            return
        for slot in range(count):
            a = np.uint32(arms[slot])
            c = np.uint32(cells[a])
            w0, w1, w2 = _areas(corners, c, ends[0, a], ends[1, a])  # type: ignore[arg-type]
            lowest = min(w0, w1, w2)
            side = np.uint32((w0 != lowest) * (1 + (w1 != lowest)))
            outside, across = lowest < 0, neighbours[c, side]
            cells[a] = c + outside * (across - c)
            arms[slot] = a | (np.int32(outside & (across >= 0)) - 1)
        # Apart from the steps, since loads may have to wait for stores to unknown places.
        walking = 0
        for slot in range(count):
            arm = arms[np.uint32(walking)] = arms[slot]
            walking += arm >= 0
        count = walking
    for slot in range(count):
        cells[arms[slot]] = -1


@kernel
def walk_to_ends(
    x: Floats,
    home_cells: Indices,
    lengths: Floats,
    directions: Floats,
    corners: Floats,
    neighbours: Indices,
    end_cells: Indices,
) -> None:
    """Fill the negative entries of `end_cells` by walking, as far as walks can reach them.

    Consecutive nodes should lie together: each walk starts where the previous node's arm ended.
    Failing that it starts where the adjacent arm ends, and then in the node's home cell.
    """
    num_arms = directions.shape[1]
    ends = np.empty((2, num_arms))
    arms = np.empty(num_arms, np.int32)
    for i in range(len(x)):
        for axis in range(2):
            for a in range(num_arms):
                ends[axis, a] = x[i, axis] + lengths[i, a] * directions[axis, a]
        cells = end_cells[i]
        for attempt in range(4):
            count = 0
            for a in range(num_arms):
                if cells[a] < 0:
                    if attempt == 0:
                        start = end_cells[i - 1, a] if i > 0 else -1
                    elif attempt == 1:
                        start = cells[a - 1]
                    elif attempt == 2:
                        start = cells[a + 1 - num_arms]
                    else:
                        start = -1
                    cells[a] = start if start >= 0 else home_cells[i]
                    arms[count] = a
                    count += 1
            if count == 0:
                break
            _walk(corners, neighbours, ends, cells, arms, count)


@kernel
def best_candidates(
    points: Floats, offsets: Indices, candidates: Indices, corners: Floats
) -> Indices:
    """Choose for each point the candidate cell that it lies deepest in, or -1 if it has none."""
    cells = np.empty(len(points), np.int32)
    for i in range(len(points)):
        cells[i], deepest = -1, -np.inf
        for c in candidates[offsets[i] : offsets[i + 1]]:
            w0, w1, w2 = _areas(corners, c, points[i, 0], points[i, 1])
            total = w0 + w1 + w2
            depth = min(w0 / total, w1 / total, w2 / total)
            if depth > deepest:
                cells[i], deepest = c, depth
    return cells
