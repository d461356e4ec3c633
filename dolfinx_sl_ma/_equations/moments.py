"""The monotone `Operator` of the moment scheme: the best mixture of each node's lines."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._mesh.nodes import Nodes
from .._solver.system import Groups
from .._stencils.lines import BASE_LENGTH, Lines
from .._stencils.moments import NUM_BASE
from .equation import Gradient
from .gradient import limited_gradient, slope_floor
from .mixing import Policy, mix


class MomentOperator:
    """H at the interior nodes: how far each must sink, alone, to solve its equation.

    Its derivative is an M-matrix with a unit diagonal. It serves until the lines get a new patch.

    Attributes:
        last: The v on the patch and the rows' local f, at which it was last evaluated.
    """

    def __init__(self, nodes: Nodes, lines: Lines, policy: Policy) -> None:
        self.patch = lines.patch
        self._nodes, self._lines, self._policy = nodes, lines, policy

    def evaluate(self, v: Floats, f: Floats) -> tuple[Floats, Floats]:
        """H and its derivative by f."""
        nodes, lines = self._nodes, self._lines
        self.last = v, f[nodes.interior] * lines.cell_size
        H, root = mix(lines.arrays, *self.last, self._policy)
        return nodes.padded(H), nodes.padded(root * lines.cell_size)

    def derivative(self) -> csr_array:
        """The derivative of the last H by v."""
        return self._lines.matrix(*self._policy)

    def laplacian(self) -> tuple[csr_array, Floats]:
        """The rows of −Δ in the local coordinates, as two lines see it, and their scales."""
        across = [0, NUM_BASE // 2]
        moments = self._lines.arrays.moments[across]
        shares = moments[::-1, :, 0] / moments[..., 0].sum(axis=0)
        a, b, c = (shares[..., None] * moments).sum(axis=0).T
        slots = np.tile(across, (len(a), 1))
        scales = np.sqrt(a**2 - b**2 - c**2) * self._lines.cell_size
        return self._lines.matrix(slots, np.ascontiguousarray(shares.T)), self._nodes.padded(scales)

    def gradient(self, v: Floats) -> Gradient:
        """The gradient from the arms of the base lines. Collective."""
        nodes, arms = self._nodes, self._lines.slopes
        slopes = (arms.matrix @ v).reshape(arms.lengths.shape)
        floor = slope_floor(nodes, v[self.patch.owned])
        along, by_slope = limited_gradient(slopes, arms.lengths, floor)

        def derivative(factors: Floats) -> csr_array:
            by_line = np.einsum("ri,ril->rl", factors[nodes.interior], arms.combination)
            offsets = 2 * NUM_BASE * np.concatenate([[0], np.cumsum(~nodes.boundary)])
            entries = (np.tile(by_line, 2) * by_slope).ravel(), np.arange(slopes.size), offsets
            return (
                csr_array(entries, (nodes.num_owned, slopes.size)) @ arms.matrix
            ).sorted_indices()

        return Gradient(nodes.padded(np.einsum("ril,rl->ri", arms.combination, along)), derivative)

    def groups(self, elliptic: Mask) -> Groups:
        """Where f = 0 each row follows one line, and sums over groups of nodes do not help."""
        order = self._nodes.interior[self._lines.spatial_order]
        members = order[elliptic[order]]
        return Groups(members, np.full(len(members), BASE_LENGTH**-2))
