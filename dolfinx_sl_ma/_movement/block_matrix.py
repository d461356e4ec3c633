"""A distributed matrix with a d×d block for each pair of nodes that lie in one cell."""

import numpy as np
from scipy.sparse import bsr_array, csr_array

from .._base.arrays import Floats, Indices
from .._base.exchange import Ghosts, KnownEntries
from .local_mesh import LocalMesh


class BlockPattern:
    """The pattern of the owned rows, which serves as the `Unknowns` of a linear system.

    An array of blocks holds those of the owned rows, and then those that this rank's cells add to
    the rows of ghosts. Construction is collective.

    Attributes:
        slots: The place in such an array of each owned cell's block for each pair of its nodes.
        size: The length of such an array.
    """

    def __init__(self, local: LocalMesh) -> None:
        comm, self._d, self._count = local.comm, local.dimension, local.num_global
        starts = np.cumsum([0, *comm.allgather(local.num_owned)])
        self._first, cells = starts[comm.rank], local.ghosts.global_index[local.cells]
        keys, slots = np.unique(
            cells[..., None] * self._count + cells[:, None], return_inverse=True
        )
        parts = np.split(keys, np.searchsorted(keys, starts[1:-1] * self._count))
        received = comm.alltoall(parts)
        self._keys = np.unique(np.concatenate(received)) if comm.size > 1 else keys
        # Each rank learns the global numbers of its blocks from the owners of their rows.
        offsets = np.cumsum([0, *comm.allgather(len(self._keys))])
        places = [offsets[comm.rank] + np.searchsorted(self._keys, some) for some in received]
        numbers = np.concatenate(comm.alltoall(places)) - offsets[comm.rank]
        is_ghost = (numbers < 0) | (numbers >= len(self._keys))
        self._blocks = Ghosts(comm, len(self._keys), offsets[comm.rank] + numbers[is_ghost])
        self.size = len(self._blocks.global_index)
        numbers[is_ghost] = np.arange(len(self._keys), self.size)
        self.slots = numbers[slots].reshape(-1, *2 * local.cells.shape[1:]).astype(np.int32)

        rows, columns = np.divmod(self._keys, self._count)
        self._rows = rows - self._first
        nodes, self._columns = np.unique(columns, return_inverse=True)
        self._offsets = np.searchsorted(self._rows, np.arange(local.num_owned + 1))
        self._known = KnownEntries.of(comm, local.num_owned, nodes)
        self.global_index = (self._d * nodes[:, None] + np.arange(self._d)).ravel()
        self.owned = slice(self._d * self._known.owned.start, self._d * self._known.owned.stop)

    def gather(self, owned: Floats) -> Floats:
        """Extend values at the owned unknowns to all that the rows use. Collective."""
        return self._known.gather(owned.reshape(-1, self._d)).ravel()

    def summed(self, blocks: Floats) -> Floats:
        """The owned blocks, with what all ranks have for them. Collective."""
        return np.asarray(self._blocks.reduced(blocks))

    def _find(self, rows: Indices, columns: Indices) -> Indices:
        """The places of the owned blocks with these global numbers of nodes."""
        return np.searchsorted(self._keys, rows * self._count + columns)

    def add_squares(
        self, residuals: Floats, nodes: Indices, slopes: Floats, gradient: Floats, blocks: Floats
    ) -> None:
        """Add to the owned rows the Gauss–Newton terms of residuals that all ranks know.

        Each has the gradients `slopes` at some `nodes` of one cell, given by global numbers.
        """
        own = nodes - self._first
        i, a = np.nonzero((own >= 0) & (own < len(gradient)))
        np.add.at(gradient, own[i, a], residuals[i, None] * slopes[i, a])
        products = slopes[i, a][:, None, :, None] * slopes[i][:, :, None, :]
        np.add.at(blocks, self._find(nodes[i, a][:, None], nodes[i]), products)

    def matrix(self, blocks: Floats, projectors: Floats) -> tuple[csr_array, bsr_array]:
        """The owned rows, for nodes that move only within the projectors' ranges. Collective.

        The other directions get a diagonal entry of the usual size. A second matrix has the columns
        of those directions, which the first lacks. `blocks` is overwritten.
        """
        held = np.trace(projectors, axis1=1, axis2=2) < self._d - 0.5
        diagonal = self._find(*2 * [self._first + np.flatnonzero(held)])
        sizes = np.trace(blocks[diagonal], axis1=1, axis2=2)[:, None, None] / self._d
        some = np.flatnonzero(held[self._rows] | self._known.gather(held)[self._columns])
        right = self._known.gather(projectors)[self._columns[some]]
        left = projectors[self._rows[some]] @ blocks[some]
        blocks[some] = left @ right
        dropped = left - blocks[some], self._columns[some], np.searchsorted(some, self._offsets)
        blocks[diagonal] += sizes * (np.eye(self._d) - projectors[held])
        shape = self.owned.stop - self.owned.start, len(self.global_index)
        return bsr_array((blocks, self._columns, self._offsets), shape).tocsr(), bsr_array(
            dropped, shape
        )
