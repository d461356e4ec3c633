"""Estimate a solution's error: at the nodes by a second solve, between them from its slopes."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.parallel import largest
from .._data.units import cone_depth
from .._equations.recovery import Recovery
from .._mesh.nodes import Nodes
from .interpolation_error import interpolation_errors
from .solution import Solution

# Beside a concave gap the curvature is infinite, and the recovered slopes miss this factor.
_BESIDE_GAP = 2.0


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


def _tips(nodes: Nodes, f: Floats) -> Floats:
    """The depth of the cone that each owned cell may hide, by its mass above the det nearby."""
    d = nodes.dimension
    det = (f / d) ** d
    # The least is found as the largest of what it lacks to the highest.
    highest = largest(nodes.comm, det)
    lacking = np.where(nodes.boundary, 0, highest - det)
    for _ in range(2):
        lacking = nodes.max_over_neighbours(lacking)
    surplus = np.maximum(det - (highest - lacking), 0) * nodes.lumped_mass
    masses = nodes.with_ghosts(surplus)[nodes.dofs.T].sum(axis=0)
    return np.asarray(cone_depth(nodes, masses, nodes.cell_diameters))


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
    concave_gap = solution.concave_gap()
    edges = edges * np.where(nodes.cells_at(concave_gap), _BESIDE_GAP, 1)[:, None]
    parts = (units.scale * part for part in (errors, quadratic_errors, edges))
    estimate = Estimate(nodes, units.to_u(v), solution.gap, concave_gap, *parts)
    if solution.scaled.problem.has_peaks:  # The recovered slopes smear a cone's tip.
        estimate = estimate.at_least(units.scale * _tips(nodes, f))
    return estimate
