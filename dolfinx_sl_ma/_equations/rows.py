"""Replace rows of a Jacobian, also by rows that refer to nodes beyond its patch."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.exchange import KnownEntries
from .._base.parallel import anywhere
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import Unknowns


class Chords(NamedTuple):
    """For some owned nodes, far nodes that have each as their mean. It may not lie above theirs.

    Attributes:
        weights: Those of the means, with a row for each chosen node and the `known` columns.
    """

    chosen: Indices
    weights: csr_array
    known: KnownEntries

    def depths(self, v: Floats) -> Floats:
        """How far each chosen node lies above its chord. Collective."""
        return v[self.chosen] - self.weights @ self.known.gather(v)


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


def less_far_rows(
    nodes: Nodes,
    matrix: csr_array,
    columns: Unknowns,
    rows: Indices,
    weights: csr_array,
    numbers: Indices,
) -> tuple[csr_array, Unknowns]:
    """Subtract from some `rows` the weights of nodes with these global `numbers`. Collective.

    Returns the difference, and its columns.
    """
    present = columns.global_index
    wanted = np.union1d(present, numbers[weights.indices])
    if anywhere(nodes.comm, len(wanted) > len(present)):
        columns = KnownEntries.of(nodes.comm, nodes.num_owned, wanted)
        matrix = _renumbered(matrix, present, wanted)
    placing = csr_array(
        (np.ones(len(rows)), (rows, np.arange(len(rows)))), (matrix.shape[0], len(rows))
    )
    return matrix - _renumbered(placing @ weights, numbers, wanted).sorted_indices(), columns
