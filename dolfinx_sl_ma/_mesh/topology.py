"""Connectivity of a triangle mesh whose cells run anticlockwise."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import kernel

NO_CELL = -1
OVERLAP = -2


class Triangles(NamedTuple):
    """A mesh as kernels take it. `halo.Patch` explains the arrays."""

    points: Floats
    cells: Indices
    neighbours: Indices
    offsets: Indices
    star: Indices


class Outline(NamedTuple):
    """The facets with one cell, and those cells.

    A facet is a row (x, y of its tail, x, y of its head) with its cell on the left.
    """

    facets: Floats
    cells: Indices


@kernel
def cells_around_nodes(cells: Indices, num_nodes: int) -> tuple[Indices, Indices]:
    """Return `offsets` and `star`: node i lies in the cells `star[offsets[i]:offsets[i + 1]]`."""
    offsets = np.zeros(num_nodes + 2, np.int64)
    for c in range(len(cells)):
        for corner in range(3):
            offsets[cells[c, corner] + 2] += 1
    for i in range(num_nodes):
        offsets[i + 2] += offsets[i + 1]
    star = np.empty(3 * len(cells), np.int32)
    for c in range(len(cells)):
        for corner in range(3):
            node = cells[c, corner]
            star[offsets[node + 1]] = c
            offsets[node + 1] += 1
    return offsets[:-1], star


@kernel
def cell_neighbours(cells: Indices, offsets: Indices, star: Indices) -> Indices:
    """The cell across the facet opposite each corner, or NO_CELL.

    The entry is OVERLAP where two cells lie on the same side of their facet.
    """
    neighbours = np.empty((len(cells), 3), np.int32)
    for c in range(len(cells)):
        for corner in range(3):
            tail, head = cells[c, (corner + 1) % 3], cells[c, (corner + 2) % 3]
            across, copies = NO_CELL, 0
            for other in star[offsets[tail] : offsets[tail + 1]]:
                p, q, r = cells[other, 0], cells[other, 1], cells[other, 2]
                after = q if p == tail else (r if q == tail else p)
                before = r if p == tail else (p if q == tail else q)
                across = other if before == head else across
                copies += after == head
            neighbours[c, corner] = across if copies == 1 else OVERLAP
    return neighbours
