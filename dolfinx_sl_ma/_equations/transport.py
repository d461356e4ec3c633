"""The boundary rule and the source of optimal transport, where ∇v maps one domain onto another.

A wedge is a cell at a boundary node, given by the edges that leave the node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel
from .._base.parallel import reduced
from .._mesh import proximity
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import AGGREGATE_SIZE, Aggregates
from .equation import Gradient
from .recovery import Recovery
from .wedges import Wedges

# From values of ∇v to the logarithm of the target density there, and its gradient. Collective.
LogDensity = Callable[[Floats], tuple[Floats, Floats]]


class Bounds(NamedTuple):
    """The target domain: ∇v·e may not exceed its support function σ(e).

    Attributes:
        normals: The normals e of its facets.
        levels: σ for those.
        along_edges: σ for the unit vector that comes in along each edge of each wedge.
        ridges: In three dimensions, the pairs of facets that meet.
    """

    normals: Floats
    levels: Floats
    along_edges: Floats
    ridges: Indices


@helper
def _in_wedge(
    duals: Floats, normals: Floats, first: int, second: int, side: int, factors: Floats
) -> float:
    """Set the `factors` of a wedge's edges whose sum is −e, and return e's weight on `second`.

    e is the mixture of two normals that has no part along the edge `side`, or else, if that is −1,
    the first normal. The result is NaN if no such e comes through the wedge.
    """
    d, weight = len(factors), 0.0
    if side >= 0:
        a = b = 0.0
        for axis in range(d):
            a += duals[side, axis] * normals[first, axis]
            b += duals[side, axis] * normals[second, axis]
        weight = a / (a - b) if a * b < 0 else np.nan
    for j in range(d):
        factors[j] = 0.0
        for axis in range(d if j != side else 0):
            factors[j] -= duals[j, axis] * (
                (1 - weight) * normals[first, axis] + weight * normals[second, axis]
            )
        if not factors[j] >= 0:
            return np.nan
    return weight


@kernel
def _largest_excess(
    starts: Indices, edges: Floats, duals: Floats, rises: Floats, bounds: Bounds
) -> tuple[Floats, Indices, Floats]:
    """For each node the largest ∇v·e − σ(e), its wedge, and −e as a sum of that one's edges.

    That excess is piecewise linear in e. Its corners are the wedge's edges, the normals, and where
    the arc between two normals leaves the wedge.
    """
    (normals, levels, along_edges, ridges), count, d = bounds, len(starts) - 1, edges.shape[1]
    excess, wedges, factors = np.full(count, -np.inf), starts[:-1].copy(), np.zeros((count, d))
    gradient, trial, values = np.empty(d), np.empty(d), np.empty(len(levels))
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
                values[k] = -levels[k]
                for axis in range(d):
                    values[k] += gradient[axis] * normals[k, axis]
            for k in range(len(levels) + len(ridges)):
                alone, ridge = k < len(levels), k - len(levels)
                first, second = (k, k) if alone else (ridges[ridge, 0], ridges[ridge, 1])
                if max(values[first], values[second]) <= excess[i]:
                    continue
                for side in range(-1, 0) if alone else range(d):
                    weight = _in_wedge(duals[w], normals, first, second, side, trial)
                    value = (1 - weight) * values[first] + weight * values[second]
                    if value > excess[i]:
                        excess[i], wedges[i] = value, w
                        for j in range(d):
                            factors[i, j] = trial[j]
    return excess, wedges, factors


class TransportRule:
    """At a boundary node, the largest ∇v·e − σ(e) is 0, over the e that come in from the domain.

    ∇v is that of the cell which e comes through. This is monotone, and of first order. If
    `corrected`, each edge's rise loses its part due to the fitted Hessian, for second order.
    """

    def __init__(self, nodes: Nodes, wedges: Wedges, bounds: Bounds, corrected: bool) -> None:
        self._wedges, self._bounds, self._corrected = wedges, bounds, corrected
        order = proximity.spatial_order(nodes.points[: nodes.num_owned])
        self._aggregates = Aggregates(
            order, np.full(len(order), 1 / AGGREGATE_SIZE[nodes.dimension])
        )

    def aggregates(self, of_operator: Aggregates) -> Aggregates:
        """Aggregates of all nodes, since no value is fixed."""
        return self._aggregates

    def prepare(self, f: Floats, is_given: bool, patch: Patch) -> None:
        """Nothing is needed."""

    def complete_residual(self, residual: Floats, by_f: Floats, v: Floats, patch: Patch) -> None:
        """Set the residual at each boundary node to the largest ∇v·e − σ(e)."""
        wedges = self._wedges
        rises = wedges.rises(self._corrected) @ v[patch.index_of(wedges.patch)]
        rises = rises.reshape(wedges.edges.shape[:2])
        excess, *self._policy = _largest_excess(
            wedges.starts, wedges.edges, wedges.duals, rises, self._bounds
        )
        residual[wedges.nodes] = wedges.scales * excess

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Add the derivative of the last residual at the boundary nodes."""
        wedges, (active, factors) = self._wedges, self._policy
        rises, d = wedges.rises(self._corrected), factors.shape[1]
        places = np.repeat(wedges.nodes, d), (d * active[:, None] + np.arange(d)).ravel()
        values = -(wedges.scales[:, None] * factors).ravel()
        rows = csr_array((values, places), (matrix.shape[0], rises.shape[0])) @ rises
        return matrix + patch.renumber_columns(rows, wedges.patch)


class TransportSource:
    """The `Source` f = (1 + a) f₀ / target(∇v)^(1/d), with ∇v from fitted quadratics.

    The two masses never balance exactly, and v is free up to a constant. The factor mends both:
    a is the value of v at the node with the global number `ANCHOR`.
    """

    ANCHOR = 0
    is_given = False

    def __init__(
        self, nodes: Nodes, recovery: Recovery, f: Floats, target: LogDensity | None
    ) -> None:
        """`f` is f₀, and the `target` None if it is uniform."""
        self._nodes, self._recovery, self._target = nodes, recovery, target
        self._f = np.where(nodes.boundary, 0, f)
        self.positive: Mask = self._f > 0
        self.needs_damping = target is not None  # Full steps overshoot the target's features.

    @classmethod
    def anchor_value(cls, nodes: Nodes, v: Floats) -> float:
        """The value of v at the anchor, on all ranks. Collective."""
        return reduced(nodes.comm, v[nodes.global_index[: len(v)] == cls.ANCHOR].sum())

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f for v. Collective."""
        factor, d = 1 + self.anchor_value(self._nodes, v), self._nodes.dimension
        self._by_anchor = self._f.copy()
        if self._target is not None:
            logarithm, slope = self._target(self._recovery.gradient(v)[self.positive])
            self._by_anchor[self.positive] *= np.exp(-logarithm / d)
            self._by_gradient = np.zeros((len(v), d))
            self._by_gradient[self.positive] = -factor * slope / d
        return factor * self._by_anchor

    def add_derivative(
        self, matrix: csr_array, by_f: Floats, residual: Floats, patch: Patch
    ) -> csr_array:
        """The matrix plus `by_f` times the derivative of the last f by v."""
        column, count = by_f * self._by_anchor, len(by_f)
        anchors = np.full(count, np.searchsorted(patch.global_index, self.ANCHOR))
        matrix = matrix + csr_array((column, anchors, np.arange(count + 1)), matrix.shape)
        if self._target is not None:
            rows = self._recovery.derivative(column[:, None] * self._by_gradient)
            matrix = matrix + patch.renumber_columns(rows, self._recovery.patch)
        return matrix
