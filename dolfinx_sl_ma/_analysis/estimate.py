"""Estimate a solution's error: at the nodes by a second solve, between them from its slopes."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Mask
from .._equations.recovery import Recovery
from .._mesh.nodes import Nodes
from .interpolation_error import interpolation_errors
from .solution import Solution


class Estimate(NamedTuple):
    """The parts of an error estimate, in the units of u.

    Edges are listed by owned cell, in the order of `combinations` of its `Nodes.dofs`.

    Attributes:
        limit: At the owned nodes u, but on the boundary its limit from inside.
        gap: How far that lies below the boundary values.
        concave_gap: Marks where it does so because the boundary is concave.
        nodal: The error of `limit`.
        quadratic_errors: On each edge, the interpolation error of a quadratic with its slopes.
        edges: The interpolation error on each edge.
    """

    nodes: Nodes
    limit: Floats
    gap: Floats
    concave_gap: Mask
    nodal: Floats
    quadratic_errors: Floats
    edges: Floats

    def at_least(self, errors: Floats) -> "Estimate":
        """The estimate with interpolation errors that reach these in each owned cell."""
        present = self.edges.T.max(axis=0)
        return self._replace(edges=self.edges + np.maximum(errors - present, 0)[:, None])

    def total(self) -> Floats:
        """The error on the cells around each owned node. Collective."""
        return self.nodal + self.nodes.max_over_cells(self.edges.T.max(axis=0))


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a solution's limit from inside. Collective.

    Raises:
        EstimateFailure: If the second solve does not converge.
    """
    nodes, units, f = solution.nodes, solution.scaled.units, solution.state.f
    assert f is not None
    v, errors = solution.limit, solution.nodal_errors()
    recovery = Recovery(nodes)
    try:
        quadratic_errors, edges = interpolation_errors(nodes, recovery, v, f)
    finally:
        recovery.destroy()
    parts = (units.scale * part for part in (errors, quadratic_errors, edges))
    return Estimate(nodes, units.to_u(v), solution.gap, solution.concave_gap(), *parts)
