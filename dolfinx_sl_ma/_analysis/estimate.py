"""Estimate a solution's error: at the nodes by a second solve, between them from its slopes."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.parallel import largest
from .._equations.convex_boundary import ConvexBoundary
from .._equations.dirichlet_problem import ScaledProblem
from .._equations.problem import State
from .._equations.recovery import Recovery
from .._mesh.nodes import Nodes
from .gap import boundary_gap
from .interpolation_error import interpolation_errors
from .second_solve import second_solution

# Linear solves leave errors up to this size in v, also where it attains g.
_NO_GAP = 1e-6
# Where u is merely steep, extrapolation finds gaps of up to so many nodal errors.
_FALSE_GAP = 10.0
# In the units of v, an f below this is as good as 0.
_TINY = 1e-50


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


def _missed_at_boundary(nodes: Nodes, f: Floats, concave_gap: Mask) -> Floats:
    """By which fraction det is to be raised at each owned node, for the boundary's. Collective.

    A boundary node has no equation, so the mass in its half of the last layer is lost. That matters
    before a concave gap, and where det has a pole on the boundary.
    """
    inverses = nodes.with_ghosts(np.where(nodes.boundary, 0, 1 / np.maximum(f, _TINY)))
    growth = (f * nodes.max_over_cells(inverses[nodes.dofs.T].max(axis=0))) ** nodes.dimension
    at_pole = nodes.max_over_cells(nodes.cells_at(nodes.boundary)) * np.clip(growth - 2, 0, 2)
    return np.maximum(at_pole, nodes.max_over_cells(nodes.cells_at(concave_gap)))


def estimate_error(
    scaled: ScaledProblem, state: State, scheme: str, improved: tuple[Floats, Floats] | None
) -> Estimate:
    """Estimate the error of the state that a scheme has left. Collective.

    `improved` is the high-order stage's v and its nodal errors, if that was kept.

    Raises:
        EstimateFailure: If the second solve does not converge.
    """
    (problem, units, *_), nodes = scaled, scaled.problem.nodes
    assert state.f is not None
    rule = problem.boundary
    if not isinstance(rule, ConvexBoundary):
        rule = ConvexBoundary(nodes, problem.start)
    recovery = Recovery(nodes)
    try:
        concave = rule.held_from_inside(state.v, recovery.patch)
        if improved is None:
            extra = _missed_at_boundary(nodes, state.f, concave)
            weak = problem._replace(boundary=rule)
            v, second = state.v, second_solution(weak, state, extra, scheme, units.resolution)
            errors = np.abs(v - second)
        else:
            (v, errors), second = improved, improved[0]
        if rule is not problem.boundary:  # The boundary nodes hold g, and not the limit.
            inside = nodes.with_ghosts(np.where(nodes.boundary, 0, errors))
            behind = nodes.max_over_cells(inside[nodes.dofs.T].max(axis=0))
            errors = np.where(nodes.boundary, np.minimum(errors, behind), errors)
            v = np.where(nodes.boundary, second + errors, v)
        if not problem.source.is_given:  # Then a convex boundary may have a gap too.
            steep = boundary_gap(nodes, v, bounded_source=False)
            if largest(nodes.comm, steep) > _FALSE_GAP * largest(nodes.comm, errors):
                v = v - steep
        quadratic_errors, edges = interpolation_errors(nodes, recovery, v, state.f)
    finally:
        recovery.destroy()
    gap = np.where(nodes.boundary, problem.start - v, 0)
    gap[gap < _NO_GAP] = 0
    gap, errors, quadratic_errors, edges = (
        units.scale * part for part in (gap, errors, quadratic_errors, edges)
    )
    return Estimate(nodes, units.to_u(v), gap, concave, errors, quadratic_errors, edges)
