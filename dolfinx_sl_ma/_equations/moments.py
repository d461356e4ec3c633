"""The monotone `Operator` of the moment scheme: the best mixture of each node's lines."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._mesh.nodes import Nodes
from .._solver.system import Groups
from .enrichment import Enrichment
from .equation import Gradient
from .gradient import limited_gradient, slope_floor

# The nodes in a group of the preconditioner, by dimension.
GROUP_SIZE = {2: 30, 3: 100}


class MomentOperator:
    """H at the interior nodes: how far each must sink, alone, to solve its equation.

    Its derivative is an M-matrix with a unit diagonal. It serves until the lines get a new patch.

    Attributes:
        last: The v on the patch and the rows' local f, at which it was last evaluated.
    """

    def __init__(self, nodes: Nodes, enrichment: Enrichment) -> None:
        self._nodes, self._mix = nodes, enrichment.mix
        self._lines, self._policy = enrichment.lines, enrichment.policy
        self.patch = self._lines.patch

    def evaluate(self, v: Floats, f: Floats) -> tuple[Floats, Floats]:
        """H and its derivative by f."""
        nodes, lines = self._nodes, self._lines
        self.last = v, f[nodes.interior] * lines.cell_size
        H, root = self._mix(lines.arrays, *self.last, self._policy)
        return nodes.padded(H), nodes.padded(root * lines.cell_size)

    def derivative(self) -> csr_array:
        """The derivative of the last H by v."""
        return self._lines.matrix(*self._policy)

    def laplacian(self) -> tuple[csr_array, Floats]:
        """The rows of −Δ in the local coordinates, as the axes' lines see it, and their scales."""
        nodes, lines, rows = self._nodes, self._lines, np.arange(len(self._nodes.interior))
        slots = np.tile(lines.layout.axes, (len(rows), 1))
        moments = lines.moments_of(rows, slots)
        shares = 1 / np.einsum("rlii->rl", moments)
        shares /= shares.sum(axis=1, keepdims=True)
        roots = np.linalg.det(np.einsum("rl,rlij->rij", shares, moments)) ** (1 / nodes.dimension)
        return lines.matrix(slots, shares), nodes.padded(roots * lines.cell_size)

    def gradient(self, v: Floats) -> Gradient:
        """The gradient from the arms of the base lines. Collective."""
        nodes, arms = self._nodes, self._lines.slopes
        slopes = (arms.matrix @ v).reshape(arms.lengths.shape)
        floor = slope_floor(nodes, v[self.patch.owned])
        along, by_slope = limited_gradient(slopes, arms.lengths, floor)

        def derivative(factors: Floats) -> csr_array:
            by_line = np.einsum("ri,ril->rl", factors[nodes.interior], arms.combination)
            offsets = slopes.shape[1] * np.concatenate([[0], np.cumsum(~nodes.boundary)])
            entries = (np.tile(by_line, 2) * by_slope).ravel(), np.arange(slopes.size), offsets
            return (
                csr_array(entries, (nodes.num_owned, slopes.size)) @ arms.matrix
            ).sorted_indices()

        return Gradient(nodes.padded(np.einsum("ril,rl->ri", arms.combination, along)), derivative)

    def groups(self, elliptic: Mask) -> Groups:
        """Where f = 0 each row follows one line, and sums over groups of nodes do not help."""
        order = self._nodes.interior[self._lines.spatial_order]
        members = order[elliptic[order]]
        return Groups(members, np.full(len(members), 1 / GROUP_SIZE[self._nodes.dimension]))
