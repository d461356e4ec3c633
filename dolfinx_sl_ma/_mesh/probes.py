"""Find the cells that some segments meet, on whichever rank they are."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel
from .box_tree import LEAF, BoxTree, box_tree, next_box


class Probes(NamedTuple):
    """Segments, or points if both ends are the same.

    Each ignores the cells at its `own` nodes, which are given by their global numbers.
    """

    tails: Floats
    heads: Floats
    own: Indices


@helper
def _fill_gradients(points: Floats, corners: Indices, gradients: Floats) -> None:
    """Those of a cell's barycentric coordinates but the first. A triangle counts as a prism."""
    edges = gradients[3:]
    for i in range(3):
        for axis in range(3):
            edges[i, axis] = i == axis
            if max(i, axis) < points.shape[1]:
                edges[i, axis] = points[corners[i + 1], axis] - points[corners[0], axis]
    for i in range(3):
        for axis in range(3):
            j, k, a, b = (i + 1) % 3, (i + 2) % 3, (axis + 1) % 3, (axis + 2) % 3
            gradients[i, axis] = edges[j, a] * edges[k, b] - edges[j, b] * edges[k, a]
    volume = 0.0
    for axis in range(3):
        volume += gradients[0, axis] * edges[0, axis]
    for i in range(3):
        for axis in range(3):
            gradients[i, axis] /= volume


@helper
def _meets(corner: Floats, gradients: Floats, tail: Floats, head: Floats) -> bool:
    """Whether, on some part of a segment, all barycentric coordinates of a cell are positive."""
    start, end, rest_at_tail, rest_at_head, d = 0.0, 1.0, 1.0, 1.0, len(corner)
    for i in range(d + 1):
        a, b = (0.0, 0.0) if i < d else (rest_at_tail, rest_at_head)
        for axis in range(d if i < d else 0):
            a += gradients[i, axis] * (tail[axis] - corner[axis])
            b += gradients[i, axis] * (head[axis] - corner[axis])
        rest_at_tail, rest_at_head = rest_at_tail - a, rest_at_head - b
        if a < 0:
            start = max(start, a / (a - b) if b >= 0 else np.inf)
        elif b < 0:
            end = min(end, a / (a - b))
    return start <= end


@kernel
def _cells_met(
    points: Floats, cells: Indices, names: Indices, probes: Probes, tree: BoxTree
) -> Indices:
    """For each probe a cell that it meets, or -1. `names` are the nodes' global numbers."""
    (tails, heads, own), (order, boxes), d = probes, tree, points.shape[1]
    met, hull, gradients = np.full(len(tails), -1), np.empty(2 * d), np.empty((6, 3))
    for c in range(len(cells)):
        for axis in range(d):
            low, high = np.inf, -np.inf
            for corner in range(d + 1):
                low = min(low, points[cells[c, corner], axis])
                high = max(high, points[cells[c, corner], axis])
            hull[axis], hull[d + axis] = low, high
        box, prepared = 1, False
        while box:
            meets = True
            for axis in range(d):
                meets &= (boxes[box, axis] <= hull[d + axis]) & (boxes[box, d + axis] >= hull[axis])
            if meets and 2 * box < len(boxes):
                box *= 2
                continue
            first = (box - len(boxes) // 2) * LEAF
            for slot in range(first, min(first + LEAF, len(order)) if meets else first):
                p, related = order[slot], False
                for corner in range(d + 1):
                    for k in range(own.shape[1]):
                        related |= names[cells[c, corner]] == own[p, k]
                if related:
                    continue
                if not prepared:
                    _fill_gradients(points, cells[c], gradients)
                    prepared = True
                if _meets(points[cells[c, 0]], gradients, tails[p], heads[p]):
                    met[p] = c
            box = next_box(box)
    return met


class Meetings:
    """Which cells the probes of all ranks meet. Construction is collective.

    A probe travels to the ranks whose bounding box it meets.
    """

    def __init__(
        self, comm: MPI.Comm, points: Floats, cells: Indices, names: Indices, probes: Probes
    ) -> None:
        """`cells` are the owned ones, and `names` the global numbers of the `points`."""
        self._comm, self._count = comm, len(probes.tails)
        hull = [[c.min(initial=np.inf), c.max(initial=-np.inf)] for c in points.T]
        low, high = _corners(probes)
        self._sent = [
            np.flatnonzero(((low <= top) & (high >= bottom)).all(axis=1))
            for bottom, top in comm.allgather(np.transpose(hull))
        ]
        parcels = comm.alltoall([[array[sent] for array in probes] for sent in self._sent])
        received = Probes(*map(np.concatenate, zip(*parcels, strict=True)))
        met = _cells_met(points, cells, names, received, box_tree(*_corners(received)))
        self._met = np.split(met, np.cumsum([len(parcel[0]) for parcel in parcels])[:-1])

    def labels(self, of_cells: Any) -> Any:
        """For each probe, those of a cell that it meets, or else -1. Collective.

        `of_cells` holds an integer, or a row of them, for each owned cell.
        """
        answers = self._comm.alltoall([(met >= 0, of_cells[met[met >= 0]]) for met in self._met])
        labels = np.full((self._count, *of_cells.shape[1:]), -1)
        for sent, (found, values) in zip(self._sent, answers, strict=True):
            labels[sent[found]] = values
        return labels


def _corners(probes: Probes) -> tuple[Floats, Floats]:
    return np.minimum(probes.tails, probes.heads), np.maximum(probes.tails, probes.heads)
