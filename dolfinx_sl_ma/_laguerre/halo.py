"""The sites of other ranks that a rank needs in order to clip its own Laguerre cells.

Which those are depends on the heights: across a hole in the source they are far away. So each rank
divides its sites into blocks, and describes each to all ranks by a box and a plane below its
heights. The plane's corners stand in for the block. If none of them cuts a cell, no site of the
block does. If one does, the block is fetched.
"""

from itertools import product

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.exchange import KnownEntries
from .._mesh.site_tree import CENTRE, HALF_WIDTH, LEVEL, SLOPE, site_tree, with_heights

# All ranks together have about 2¹⁰ blocks, but each has at least 2⁴.
_ALL_DEPTH, _LEAST_DEPTH = 10, 4


class Halo:
    """The blocks of all ranks, and which of them this rank has fetched. All collective.

    Attributes:
        known: The owned sites, the fetched blocks, and one site of each other block. Those keep the
            cells at the rim of this rank's part from reaching across the whole domain.
    """

    def __init__(self, comm: MPI.Comm, sites: Floats) -> None:
        """The `sites` are this rank's, in `kd_order`."""
        self._comm, d = comm, sites.shape[1]
        self._starts = np.append(0, np.cumsum(comm.allgather(len(sites))))
        self._signs = np.array(list(product((-1.0, 1.0), repeat=d)))
        depth = max(_ALL_DEPTH - (comm.size - 1).bit_length(), _LEAST_DEPTH)
        self._tree = tree = site_tree(sites, depth) if len(sites) and comm.size > 1 else None
        ranges = tree.ranges[len(tree.ranges) // 2 :] if tree else np.empty((0, 2), np.int64)
        boxes = tree.boxes[len(tree.boxes) // 2 :] if tree else np.empty((0, 4, d))
        self._ranges = self._of_others(ranges + self._starts[comm.rank])
        self._boxes = self._of_others(boxes)
        self._is_fetched = np.zeros(len(self._ranges), bool)
        self._update()

    def _of_others(self, array: Floats | Indices) -> np.ndarray:
        parts = self._comm.allgather(array)
        parts[self._comm.rank] = array[:0]
        return np.concatenate(parts)

    def _update(self) -> None:
        first, stop = self._ranges.T
        counts = np.where(self._is_fetched, stop - first, 1)
        first = np.where(self._is_fetched, first, (first + stop) // 2)
        foreign = np.repeat(first + counts - np.cumsum(counts), counts) + np.arange(counts.sum())
        self.known = KnownEntries(self._comm, self._starts, foreign)

    def fetch(self, cutting: Mask) -> None:
        """Add the blocks that have a marked stand-in to the known sites."""
        self._is_fetched[~self._is_fetched] = cutting.reshape(-1, len(self._signs)).any(axis=1)
        self._update()

    def stand_ins(self) -> Floats:
        """The corners of the blocks that have not been fetched. Not collective."""
        boxes = self._boxes[~self._is_fetched, :, None]
        corners = boxes[:, CENTRE] + self._signs * boxes[:, HALF_WIDTH]
        return corners.reshape(-1, self._signs.shape[1])

    def stand_in_heights(self, heights: Floats) -> Floats:
        """The heights of those corners, given the heights of the owned sites."""
        planes = np.empty((0, len(self._signs)))
        if self._tree is not None:
            boxes = with_heights(self._tree, heights).boxes[len(self._tree.boxes) // 2 :]
            planes = boxes[:, LEVEL, :1] + (boxes[:, SLOPE] * boxes[:, HALF_WIDTH]) @ self._signs.T
        return self._of_others(planes)[~self._is_fetched].ravel()
