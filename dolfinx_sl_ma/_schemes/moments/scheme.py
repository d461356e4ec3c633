"""Solve with the moment scheme: adapt the lines to the solution, then solve on those lines."""

from ..._base.progress import stage
from ..._base.timing import Stopwatch
from ..._equations.convex_boundary import ConvexBoundary, gap_between
from ..._equations.problem import NodalProblem, State
from ..._solver.newton import Newton
from .adaptation import Adaptation
from .lines import Lines
from .operator import MomentOperator


class MomentScheme:
    """The `Scheme` "moments". It keeps its lines for as long as the mesh stays. All collective."""

    name = "moments"

    def __init__(self, watch: Stopwatch, stretch: float = 1.0) -> None:
        """All lines are `stretch` times as long as usual."""
        self._watch, self._stretch = watch, stretch
        self.stencil: Lines | None = None

    def solve(self, problem: NodalProblem, state: State | None, newton: Newton) -> State:
        """Solve from the state, or else from a Poisson step."""
        if self.stencil is None:
            with self._watch.timing("stencil"):
                self.stencil = Lines(problem.nodes, self._stretch, problem.extra_nodes)
                self.operator = MomentOperator(problem.nodes, self.stencil)
        with stage("adapting the stencil"):
            adaptation = Adaptation(problem, self.operator, newton, self._watch)
            equation, v = adaptation.run(state)
        with stage("solving"):
            v = newton.solve(equation, v)
        rule = problem.boundary
        return State(
            v,
            equation.residual(v),
            equation.f,
            self.operator.enrichment.bundles(),
            subgradients=adaptation.subgradients,
            chords=adaptation.chords,
            attains_g=gap_between(rule.g, v) == 0 if isinstance(rule, ConvexBoundary) else None,
        )

    def extent(self) -> tuple[int, tuple[float, float]]:
        """The most lines through a node, and the least and the largest length of an arm."""
        return self.operator.lines.extent()

    def destroy(self) -> None:
        """Free the lines. The next `solve` lays others."""
        if self.stencil is not None:
            self.stencil.destroy()
            self.stencil = None
            del self.operator
