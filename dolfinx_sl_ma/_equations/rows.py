"""Replace rows of a Jacobian, also by rows that refer to nodes beyond its patch."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices, Mask
from .._base.exchange import KnownEntries
from .._base.parallel import anywhere
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import Unknowns


def _renumbered(matrix: csr_array, old: Indices, new: Indices) -> csr_array:
    """A matrix whose columns have the global numbers `old`, with those in `new`, which rise."""
    columns = np.searchsorted(new, old[matrix.indices]).astype(np.int32)
    return csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(new)))


def with_unit_rows(matrix: csr_array, marked: Mask, patch: Patch) -> csr_array:
    """The matrix with the marked rows replaced by those of the identity."""
    if not marked.any():
        return matrix
    rows = np.repeat(np.arange(len(marked)), np.diff(matrix.indptr))
    is_diagonal = matrix.indices[: len(rows)] == rows + patch.owned.start
    kept = is_diagonal | ~marked[rows]
    values = np.where(marked[rows], 1.0, matrix.data[: len(rows)])[kept]
    offsets = np.append(0, np.cumsum(kept))[matrix.indptr].astype(np.int32)
    return csr_array((values, matrix.indices[: len(rows)][kept], offsets), matrix.shape)


def summed(
    nodes: Nodes, matrix: csr_array, patch: Patch, other: csr_array, numbers: Indices
) -> tuple[csr_array, Unknowns]:
    """Add a matrix whose columns have these global `numbers`. Return the sum's too. Collective."""
    columns: Unknowns = patch
    wanted = np.union1d(patch.global_index, numbers[other.indices])
    if anywhere(nodes.comm, len(wanted) > len(patch.global_index)):
        columns = KnownEntries.of(nodes.comm, nodes.num_owned, wanted)
        matrix = _renumbered(matrix, patch.global_index, wanted)
    return matrix + _renumbered(other, numbers, wanted).sorted_indices(), columns
