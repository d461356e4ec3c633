"""Optimal transport as a `NodalProblem` for v, where u = (target's centre) · x + scale · v."""

import numpy as np

from .._base.arrays import Floats
from .._data.densities import LogTarget
from .._mesh.nodes import Nodes
from .._mesh.polytope import Polytope
from .problem import NodalProblem
from .recovery import Recovery
from .transport import Bounds, TransportRule, TransportSource
from .wedges import Wedges


def _square_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values)) @ vectors.T


class TransportFamily:
    """The transport from a density on X to one on Y, with either boundary rule. Collective.

    Attributes:
        scale: The unit of v.
        start: The v of the linear map between the inertia ellipsoids of X and Y.
    """

    def __init__(
        self,
        nodes: Nodes,
        recovery: Recovery,
        wedges: Wedges,
        source: tuple[Polytope, Floats],
        target: tuple[Polytope, LogTarget],
    ) -> None:
        """`source` and `target` are each a domain and a density with the mean 1 on it."""
        (X, density), (Y, self.target), d = source, target, nodes.dimension
        self.nodes, self._recovery, self._wedges = nodes, recovery, wedges
        root = _square_root(X.covariance)
        middle = _square_root(root @ Y.covariance @ root)
        self.scale = scale = 2 * float(np.trace(middle))  # The range of u is about the mean of x·y.
        x = np.linalg.solve(root, (nodes.x[: nodes.num_owned, :d] - X.centre).T)
        start = (x * (middle @ x)).sum(axis=0) / (2 * scale)
        self.start = start - TransportSource.anchor_value(nodes, start)
        self._f = d * (density * Y.volume / X.volume) ** (1 / d) / scale
        self._curvature = nodes.mean(self._f) / d
        self._extra_nodes = np.append(recovery.patch.global_index, TransportSource.ANCHOR)

        incoming = -wedges.edges / np.linalg.norm(wedges.edges, axis=2, keepdims=True)
        along_edges = Y.support(incoming.reshape(-1, d)).reshape(-1, d)
        ridges = Y.ridges if d == 3 else Y.ridges[:0]
        self._bounds = Bounds(Y.normals, Y.levels / scale, along_edges / scale, ridges)

    def problem(self, second_order: bool) -> NodalProblem:
        """The problem with a boundary rule of first or second order."""

        def log_target(gradient: Floats) -> tuple[Floats, Floats]:
            logarithm, slope = self.target.logarithm(self.scale * gradient)
            return logarithm, self.scale * slope

        nodes, recovery, f = self.nodes, self._recovery, self._f
        source = TransportSource(nodes, recovery, f, None if self.target.is_uniform else log_target)
        rule = TransportRule(nodes, self._wedges, self._bounds, second_order)
        return NodalProblem(nodes, source, rule, self.start, f, self._curvature, self._extra_nodes)
