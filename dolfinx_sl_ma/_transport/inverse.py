"""Fit the Jacobians of a transport map that is known at the nodes, and invert the map."""

from functools import cached_property
from itertools import combinations

import numpy as np

from .._base.arrays import EPS, Floats, Mask
from .._mesh.legendre import legendre_transform
from .._mesh.nodes import Nodes
from .data import Source


def fitted_jacobians(nodes: Nodes, x: Floats, y: Floats, known: Mask, inverse: bool) -> Floats:
    """For each owned node the matrix that best takes differences of x to those of y. Collective.

    The differences are those to the adjacent `known` nodes. Each counts by the inverse square of
    its length in y, so those across a jump of the map hardly do. With `inverse` it takes y to x.
    """
    d, known = nodes.dimension, nodes.with_ghosts(known.astype(np.float64)) > 0
    edges = nodes.cells[:, list(combinations(range(d + 1), 2))].reshape(-1, 2)
    tails, heads = edges[known[edges].all(axis=1)].T
    dx, dy = (local[heads] - local[tails] for local in map(nodes.with_ghosts, (x, y)))
    squares = np.einsum("ea,ea->e", dy, dy)
    weighted = (dy if inverse else dx) / np.where(squares > 0, squares, np.inf)[:, None]
    sums, count = np.empty((nodes.num_owned, d, 2 * d)), len(known)
    for row, left in enumerate(weighted.T):
        for column, right in enumerate([*dy.T, *dx.T] if inverse else [*dx.T, *dy.T]):
            products = left * right
            local = np.bincount(tails, products, count) + np.bincount(heads, products, count)
            sums[:, row, column] = nodes.combined(local)[: nodes.num_owned]
    normal, right_sides = sums[..., :d], sums[..., d:]
    # The shift leaves 0 in the directions in which a node has no neighbours.
    size = np.trace(normal, axis1=1, axis2=2)
    shift = np.where(size > 0, EPS**0.75 * size, 1)[:, None, None] * np.eye(d)
    return np.linalg.solve(normal + shift, right_sides).transpose(0, 2, 1)


class InverseMap:
    """A callable from points y to the x with ∇u(x) = y. Calls are collective.

    The node that maximizes x·y − u(x) is within a cell of that x. One Newton step does the rest.
    """

    def __init__(self, source: Source, u: Floats, gradient: Floats, has_mass: Mask) -> None:
        """The arrays are at the owned nodes."""
        self._nodes, self._x, self._hull = source.nodes, source.x, source.domain.hull
        self._u, self._gradient, self._has_mass = u, gradient, has_mass

    @cached_property
    def _rows(self) -> Floats:
        """For each node with mass: x, ∇u, the size of its cells, and the inverse Hessian."""
        nodes, x, y = self._nodes, self._x, self._gradient
        matrices = fitted_jacobians(nodes, x, y, self._has_mass, inverse=True)
        rows = np.column_stack([x, y, nodes.spacing, matrices.reshape(-1, nodes.dimension**2)])
        return rows[self._has_mass]

    def __call__(self, points: Floats) -> Floats:
        """The result lies in the hull of the source's domain."""
        comm, d, chosen = self._nodes.comm, self._nodes.dimension, self._has_mass
        rows = legendre_transform(comm, self._x[chosen], self._u[chosen], self._rows, points)[1]
        x, y, reach, matrices = np.split(rows, [d, 2 * d, 2 * d + 1], axis=1)
        steps = np.einsum("nij,nj->ni", matrices.reshape(-1, d, d), points - y)
        steps *= reach / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), reach)
        return self._hull.centre + self._hull.clipped(x + steps)
