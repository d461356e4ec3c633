"""The `BoundaryRule` and the `Source` of optimal transport: ∇v maps the domain onto another one."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import kernel
from .._base.parallel import reduced
from .._mesh import proximity
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import Groups
from .._stencils.recovery import Recovery
from .._stencils.wedges import Wedges
from .equation import Gradient
from .moments import GROUP_SIZE

# From values of ∇v to the logarithm of the target density there, and its gradient. Collective.
Density = Callable[[Floats], tuple[Floats, Floats]]


class Bounds(NamedTuple):
    """The target domain: ∇v·e may not exceed its support function σ(e).

    Attributes:
        normals: The normals e of its facets.
        levels: σ for those.
        along_edges: σ for the unit vector that comes in along each edge of each wedge.
    """

    normals: Floats
    levels: Floats
    along_edges: Floats


@kernel
def _largest_excess(
    starts: Indices, edges: Floats, duals: Floats, rises: Floats, bounds: Bounds
) -> tuple[Floats, Indices, Floats]:
    """For each node the largest ∇v·e − σ(e), its wedge, and −e as a sum of that one's edges.

    Between the normals and the edges, that excess is linear in e.
    """
    (normals, levels, along_edges), count, d = bounds, len(starts) - 1, edges.shape[1]
    excess, wedges, factors = np.full(count, -np.inf), starts[:-1].copy(), np.zeros((count, d))
    gradient, trial = np.empty(d), np.empty(d)
    for i in range(count):
        for w in range(starts[i], starts[i + 1]):
            gradient[:] = 0.0
            for j in range(d):
                square = 0.0
                for axis in range(d):
                    gradient[axis] += rises[w, j] * duals[w, j, axis]
                    square += edges[w, j, axis] ** 2
                value = -rises[w, j] / np.sqrt(square) - along_edges[w, j]
                if not value <= excess[i]:
                    excess[i], wedges[i], factors[i] = value, w, 0.0
                    factors[i, j] = 1 / np.sqrt(square)
            for k in range(len(levels)):
                value = -levels[k]
                for axis in range(d):
                    value += gradient[axis] * normals[k, axis]
                if value > excess[i]:
                    inside = True
                    for j in range(d):
                        trial[j] = 0.0
                        for axis in range(d):
                            trial[j] -= duals[w, j, axis] * normals[k, axis]
                        inside &= trial[j] >= 0
                    if inside:
                        excess[i], wedges[i] = value, w
                        for j in range(d):
                            factors[i, j] = trial[j]
    return excess, wedges, factors


class TransportRule:
    """At a boundary node, the largest ∇v·e − σ(e) is 0, over the e that come in from the domain.

    ∇v is that of the cell which e comes through. This is monotone, and of first order. If
    `corrected`, each edge's rise loses its share of the fitted Hessian, for second order.
    """

    def __init__(self, nodes: Nodes, wedges: Wedges, bounds: Bounds, corrected: bool) -> None:
        self._wedges, self._bounds, self._corrected = wedges, bounds, corrected
        order = proximity.spatial_order(nodes.points[: nodes.num_owned])
        self._groups = Groups(order, np.full(len(order), 1 / GROUP_SIZE[nodes.dimension]))

    def groups(self, of_operator: Groups) -> Groups:
        """All nodes, since no value is fixed."""
        return self._groups

    def complete_residual(self, residual: Floats, v: Floats, patch: Patch) -> None:
        """Fill in the largest excess."""
        wedges = self._wedges
        rises = wedges.rises(self._corrected) @ v[patch.index_of(wedges.patch)]
        excess, *self._policy = _largest_excess(
            wedges.starts,
            wedges.edges,
            wedges.duals,
            rises.reshape(wedges.edges.shape[:2]),
            self._bounds,
        )
        residual[wedges.nodes] = wedges.scales * excess

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Add the rows of the last residual."""
        wedges, (active, factors) = self._wedges, self._policy
        rises, d = wedges.rises(self._corrected), factors.shape[1]
        places = np.repeat(wedges.nodes, d), (d * active[:, None] + np.arange(d)).ravel()
        values = -(wedges.scales[:, None] * factors).ravel()
        rows = csr_array((values, places), (matrix.shape[0], rises.shape[0])) @ rises
        return matrix + patch.adopt(rows, wedges.patch)


class TransportSource:
    """f = (1 + a) f₀ / target(∇v)^(1/d), with the gradient of a fitted quadratic.

    The two masses never balance exactly, and v is free up to a constant. The factor mends both: a is
    the value of v at the node with the global number `ANCHOR`.
    """

    ANCHOR = 0

    def __init__(self, nodes: Nodes, recovery: Recovery, f: Floats, target: Density | None) -> None:
        """`f` is f₀, and the `target` None if it is uniform."""
        self._nodes, self._recovery, self._target = nodes, recovery, target
        self._f, self._power = np.where(nodes.boundary, 0, f), 1 / nodes.dimension
        self.positive: Mask = self._f > 0

    def anchor_value(self, v: Floats) -> float:
        """That of v at the owned nodes. Collective."""
        return reduced(self._nodes.comm, v[self._nodes.global_index[: len(v)] == self.ANCHOR].sum())

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f. Collective."""
        factor, self._by_anchor = 1 + self.anchor_value(v), self._f.copy()
        if self._target is not None:
            logarithm, slope = self._target(self._recovery.gradient(v)[self.positive])
            self._by_anchor[self.positive] *= np.exp(-self._power * logarithm)
            self._by_gradient = np.zeros((len(v), slope.shape[1]))
            self._by_gradient[self.positive] = -self._power * factor * slope
        return factor * self._by_anchor

    def add_derivative(self, matrix: csr_array, by_f: Floats, patch: Patch) -> csr_array:
        """Add `by_f` times the derivative of the last f by v."""
        column, count = by_f * self._by_anchor, len(by_f)
        anchors = np.full(count, np.searchsorted(patch.global_index, self.ANCHOR))
        matrix = matrix + csr_array((column, anchors, np.arange(count + 1)), matrix.shape)
        if self._target is not None:
            rows = self._recovery.derivative(column[:, None] * self._by_gradient)
            matrix = matrix + patch.adopt(rows, self._recovery.patch)
        return matrix

    def scaled(self, share: float) -> Self:
        """The source for the target raised to this power, which is flatter."""
        flatter = copy(self)
        flatter._power = share * self._power
        return flatter
