"""The `Operator` that takes the Hessian of a polynomial fitted at each node. It is not monotone."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._mesh import proximity
from .._mesh.nodes import Nodes
from .._solver.system import Groups
from .._stencils.fitted import FittedStencil
from .equation import Gradient


class FittedOperator:
    """H(A, f) wherever the stencil has a Hessian A. `weights` are those of one of its fits."""

    def __init__(self, nodes: Nodes, stencil: FittedStencil, weights: Floats) -> None:
        self.patch = stencil.patch
        self._nodes, self._stencil = nodes, stencil
        self._first, self._second = weights[:2], weights[2:]

    def _apply(self, weights: Floats, v: Floats) -> list[Floats]:
        return [self._stencil.near.matrix(row) @ v for row in weights]

    def evaluate(self, v: Floats, f: Floats) -> tuple[Floats, Floats]:
        """H and its derivative by f."""
        xx, xy, yy = self._apply(self._second, v)
        r = np.sqrt((xx - yy) ** 2 + 4 * xy**2 + f**2)
        half_inverse, scale = np.where(r > 0, 0.5 / r, 0), self._stencil.row_scale
        skew = (xx - yy) * half_inverse
        self._by_hessian = scale * np.array([skew - 0.5, 4 * xy * half_inverse, -skew - 0.5])
        return scale * (r - xx - yy) / 2, scale * f * half_inverse

    def derivative(self) -> csr_array:
        """The derivative of the last H by v."""
        return self._stencil.combined(self._second, self._by_hessian)

    def gradient(self, v: Floats) -> Gradient:
        """The gradient of the fit."""
        values = np.column_stack(self._apply(self._first, v))
        return Gradient(values, lambda factors: self._stencil.combined(self._first, factors.T))

    def groups(self, elliptic: Mask) -> Groups:
        """The stencil is about one cell wide."""
        nodes, members = self._nodes, np.flatnonzero(self._stencil.fitted & elliptic)
        members = members[proximity.spatial_order(nodes.points[members])]
        return Groups(members, nodes.area[members] / nodes.spacing[members] ** 2)
