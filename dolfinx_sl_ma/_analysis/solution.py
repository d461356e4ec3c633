"""The outcome of a Dirichlet solve, and its limit from inside."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.parallel import anywhere
from .._equations.boundary_shape import BoundaryShape
from .._equations.convex_boundary import ConvexBoundary, gap_between
from .._equations.dirichlet_problem import (
    DependentRightHandSide,
    GivenRightHandSide,
    ScaledProblem,
)
from .._equations.problem import NodalProblem, State
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .gap import vertical_gap
from .second_solve import second_solution


@dataclass
class Solution:
    """What a solve has found, at the owned nodes. Its properties and methods are collective.

    Attributes:
        scaled: The problem that was solved.
        state: What the monotone scheme has left, in that problem's units.
        improved: The high-order stage's v and its nodal errors, if that was kept.
        scheme: The monotone scheme's name.
        shape: It returns the boundary's shape, which the paper's scheme itself does not need.
    """

    scaled: ScaledProblem
    state: State
    improved: tuple[Floats, Floats] | None
    scheme: str
    source: GivenRightHandSide | DependentRightHandSide
    shape: Callable[[], BoundaryShape]

    @property
    def nodes(self) -> Nodes:
        """The mesh as it lay then."""
        return self.scaled.problem.nodes

    @property
    def _holds_g(self) -> bool:
        """Whether the scheme is the paper's, whose boundary nodes never sink."""
        return not isinstance(self.scaled.problem.boundary, ConvexBoundary)

    @property
    def _v(self) -> Floats:
        return self.state.v if self.improved is None else self.improved[0]

    @cached_property
    def result(self) -> Floats:
        """The values of u, which are those of g on the boundary. Not collective."""
        given = self.scaled.given
        u = np.where(self.nodes.boundary, given.g, self.scaled.units.to_u(self._v))
        # The linear solves are not exact.
        return u if given.obstacle is None else np.minimum(u, given.obstacle)

    @cached_property
    def _below_g(self) -> tuple[NodalProblem, ConvexBoundary]:
        """The problem with the rule v ≤ g, and that rule."""
        problem = self.scaled.problem
        if self._holds_g:
            problem = self.scaled.with_convex_boundary(self.shape()).problem
        assert isinstance(problem.boundary, ConvexBoundary)
        return problem, problem.boundary

    @cached_property
    def _second(self) -> Floats:
        """The v of another discretization, which is the moment scheme with the rule v ≤ g."""
        state = self.source.with_peaks(self.scaled, self.state)
        return second_solution(self._below_g[0], state, self.scheme, self.scaled.units.resolution)

    def _breaks_the_rule(self) -> bool:
        """Whether a node that the paper's scheme holds at g would sink by the rule v ≤ g."""
        problem, rule = self._below_g
        nodes, depths = self.nodes, np.zeros(self.nodes.num_owned)
        assert self.state.f is not None
        patch = Patch(nodes, np.zeros(nodes.num_owned), problem.extra_nodes)
        try:
            rule.prepare(self.state.f, True, patch)
            rule.complete_residual(depths, depths.copy(), patch.gather(self._v), patch)
        finally:
            patch.destroy()
        return anywhere(nodes.comm, gap_between(self._v, self._v - depths).any())

    @cached_property
    def limit(self) -> Floats:
        """The values of v, but on the boundary its limit from inside."""
        nodes, v = self.nodes, self._v
        if self._holds_g and self._breaks_the_rule():
            v = np.where(nodes.boundary, self._second, v)
        return v - vertical_gap(nodes, v) if self.source.has_gradient else v

    @cached_property
    def gap(self) -> Floats:
        """The `result` less its limit from inside, in the units of u."""
        units = self.scaled.units
        gap = units.scale * gap_between(units.to_v(self.result), self.limit)
        return np.where(self.nodes.boundary, gap, 0)

    def concave_gap(self) -> Mask:
        """Mark the nodes that have a gap, and at which the boundary is concave."""
        return self._below_g[1].concave_gap(self.limit)

    def nodal_errors(self) -> Floats:
        """An estimate of the error of the `limit`."""
        if self.improved is not None:
            return self.improved[1]
        held_at_g = self.nodes.boundary & self._holds_g
        return np.where(held_at_g, 0, np.abs(self.state.v - self._second))
