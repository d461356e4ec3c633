"""The geometry that the boundary condition of optimal transport needs.

A wedge is a cell at a boundary node, given by the d edges that leave that node. The rise of u along
an edge is its value at the far end minus that at the node.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._base.arrays import Floats, Indices
from .._mesh.nodes import Nodes
from .recovery import Recovery

# A fit that favours the nearest nodes makes the corrected rises unstable. So the weights are equal
# up to this distance in local coordinates, which takes in two rings of a regular grid.
_PLATEAU = 3.3
# Beyond it they decay. On a graded mesh the far nodes would dominate, which is unstable too.
_DECAYS = (2, 1, 0)


class Wedges:
    """The wedges of the owned boundary `nodes`. The i-th node has `starts[i]:starts[i + 1]`.

    Attributes:
        patch: Its nodes are the columns of `rises`.
        edges: The edge vectors, by wedge, edge and axis.
        duals: Their dual basis: the gradient on a wedge is the sum of rise times dual.
        scales: For each node, its least height over the opposite facets of its cells.
    """

    def __init__(self, nodes: Nodes, recovery: Recovery) -> None:
        self.patch = patch = recovery.patch
        self.nodes = np.flatnonzero(nodes.boundary)
        centres, d = self.nodes + patch.owned.start, nodes.dimension
        counts = np.diff(patch.offsets)[centres]
        self.starts: Indices = np.concatenate([[0], np.cumsum(counts)])
        owner = np.repeat(np.arange(len(counts)), counts)
        in_star = (patch.offsets[centres] - self.starts[:-1])[owner] + np.arange(len(owner))
        cells = patch.cells[patch.star[in_star]]
        tails, heads = np.repeat(centres[owner], d), cells[cells != centres[owner, None]]
        edges = patch.points[heads] - patch.points[tails]
        self.edges: Floats = edges.reshape(-1, d, d)
        self.duals: Floats = np.ascontiguousarray(np.linalg.inv(self.edges).transpose(0, 2, 1))
        self.scales: Floats = np.full(len(counts), np.inf)
        np.minimum.at(self.scales, owner, 1 / np.linalg.norm(self.duals.sum(axis=1), axis=1))

        entries = np.tile([1.0, -1.0], len(heads)), np.column_stack([heads, tails]).ravel()
        offsets, shape = 2 * np.arange(len(heads) + 1), (len(heads), len(patch.points))
        self._plain = self._corrected = csr_array((*entries, offsets), shape)
        hessians = recovery.near.derivatives(2, _DECAYS, only=self.nodes, plateau=_PLATEAU)[0][d:]
        for a, b, weights in zip(*np.triu_indices(d), hessians, strict=True):
            factors = diags_array(edges[:, a] * edges[:, b] / (1 + (a == b)))
            second_derivative = recovery.near.matrix(weights)[tails - patch.owned.start]
            self._corrected = self._corrected - factors @ second_derivative

    def rises(self, corrected: bool) -> csr_array:
        """The matrix from u to its rise along each edge e, minus ½ eᵀD²u e if `corrected`."""
        return self._corrected if corrected else self._plain
