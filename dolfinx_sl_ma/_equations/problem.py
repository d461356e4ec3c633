"""What a scheme is given to solve, and what it returns: the same for every kind of problem."""

from typing import Any, NamedTuple, Protocol

from .._base.arrays import Floats, Indices, Mask
from .._mesh.nodes import Nodes
from .._solver.newton import Newton
from .dirichlet import Formula
from .equation import BoundaryRule, Equation, Operator, Source
from .rows import Chords
from .subgradients import Subgradients


class NodalProblem(NamedTuple):
    """A Dirichlet or transport problem, as data at the owned nodes in the units of the unknown v.

    Attributes:
        start: The first iterate if nothing is known of the solution.
        typical_f: What is known of f before the solve.
        curvature: A typical second derivative of a function that meets the boundary rule.
        extra_nodes: The global numbers of any further nodes that the source and the rule read.
        obstacle: An upper bound for v, if there is one. It is infinite on the boundary.
        has_peaks: Whether f stands for masses that the mesh does not resolve.
    """

    nodes: Nodes
    source: Source
    boundary: BoundaryRule
    start: Floats
    typical_f: Floats
    curvature: float
    extra_nodes: Indices | None = None
    obstacle: Floats | None = None
    has_peaks: bool = False

    def equation(
        self,
        operator: Operator,
        subgradients: Subgradients | None = None,
        chords: Chords | None = None,
    ) -> Equation:
        """The problem's equations, discretized by an operator and at some nodes by other rows."""
        rows = subgradients, chords, self.obstacle
        return Equation(self.nodes, operator, self.source, self.boundary, *rows)


class State(NamedTuple):
    """What a solve starts from, and what it leaves for the next. It is never changed in place.

    Attributes:
        v: The iterate at the owned nodes. For a mere guess, the other fields are None.
        residual: The residual at v, by which a later solve can tell that its data is the same.
        f: The values of the source at v.
        stencil: The scheme's description of how it has adapted its stencil to v.
        tangent: If the source depends on v, its linearization there.
        subgradients: The rows that have taken the operator's place, if any have.
        chords: Those that the nodes with f = 0 have got, if any have.
        attains_g: Under the rule v ≤ g, it marks the nodes that have no gap.
    """

    v: Floats
    residual: Floats | None = None
    f: Floats | None = None
    stencil: Any = None
    tangent: Formula | None = None
    subgradients: Subgradients | None = None
    chords: Chords | None = None
    attains_g: Mask | None = None


class Stencils(Protocol):
    """What a report tells of a scheme, and the end of its stencil. All methods are collective."""

    name: str

    def extent(self) -> tuple[int, tuple[float, float]]:
        """The most lines through a node, and the least and the largest length of an arm."""

    def destroy(self) -> None:
        """Free the stencil. The next `solve` builds another, also on a mesh that has moved."""


class Scheme(Stencils, Protocol):
    """A discretization of nodal problems, which owns a stencil."""

    def solve(self, problem: NodalProblem, state: State | None, newton: Newton) -> State:
        """Solve from the state, or else from a Poisson step. May raise `NewtonFailure`."""
