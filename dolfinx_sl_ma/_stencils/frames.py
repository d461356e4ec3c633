"""One frame at each row of a stencil, with the slopes of a P1 function along its four arms."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices
from .._equations import bellman
from . import sparse
from .fans import Stencil


class Frames:
    """Starts with the coordinate axes of every row's first fan.

    Attributes:
        fans: The fan of each row.
        lengths: The lengths of each row's four arms, anticlockwise.
    """

    def __init__(self, stencil: Stencil) -> None:
        self._stencil = stencil
        num_rows, owned = len(stencil.rows), stencil.patch.owned
        self._row_of_node = np.full(owned.stop - owned.start, -1)
        self._row_of_node[stencil.rows] = np.arange(num_rows)
        self._frames: Indices = np.full(num_rows, -1, np.int32)
        self.fans: Indices = stencil.fans[0]
        self._centres = stencil.rows + owned.start
        self._vertices = np.empty((num_rows, 4, 3), np.int32)
        self._weights = np.empty((num_rows, 4, 3))
        self.lengths: Floats = np.empty((num_rows, 4))
        # Fresh memory for each matrix would cost as much as filling it.
        self._offsets = np.empty(len(self._row_of_node) + 1, np.int32)
        self._columns = np.empty(sparse.ROW_SIZE * len(self._row_of_node), np.int32)
        self._values = np.empty(len(self._columns))
        self.choose(self.fans, np.zeros(num_rows, np.int32))

    def choose(self, fans: Indices, frames: Indices) -> None:
        """Turn each row to the fan and frame given for it."""
        patch, order = self._stencil.patch, self._stencil.spatial_order
        changed = order[((frames != self._frames) | (fans != self.fans))[order]]
        self.fans, self._frames = fans, frames
        bellman.frame_slopes(
            patch.points,
            patch.cells,
            *self._stencil.arrays(),
            fans,
            frames,
            changed,
            self._vertices,
            self._weights,
            self.lengths,
        )

    def slopes(self, u: Floats) -> Floats:
        """The outward slope along each arm, for u on the patch."""
        return bellman.slopes(self._centres, self._vertices, self._weights, u)

    def matrix(self, factors: Floats, boundary_diagonal: float) -> csr_array:
        """The matrix of u ↦ (factors * slopes(u)).sum(axis=1), valid until the next call.

        Its rows are the owned nodes and its columns the patch's.
        """
        patch = self._stencil.patch
        sparse.combine_slopes(
            self._row_of_node,
            patch.owned.start,
            self._vertices,
            self._weights,
            factors,
            boundary_diagonal,
            self._offsets,
            self._columns,
            self._values,
        )
        size = self._offsets[-1]
        return csr_array(
            (self._values[:size], self._columns[:size], self._offsets),
            shape=(len(self._row_of_node), len(patch.points)),
        )
