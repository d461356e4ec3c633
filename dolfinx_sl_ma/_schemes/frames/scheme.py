"""Solve with the paper's scheme: choose the stencil from the data, then run Newton's method."""

import numpy as np

from ..._base.parallel import anywhere, largest
from ..._base.progress import stage
from ..._base.timing import Stopwatch
from ..._data.nodal import NodalData
from ..._equations.problem import NodalProblem, State
from ..._mesh.nodes import Nodes
from ..._solver.coarsening import has_coarse_level
from ..._solver.newton import Newton
from . import defaults
from .fans import Fans, check_memory
from .operator import FrameOperator

# The error of a looser Poisson solve spoils the first policy, which costs a Newton step.
_POISSON_RTOL = 1e-4


class FrameScheme:
    """The `Scheme` "frames". It keeps its stencil for as long as that fits. All collective."""

    name = "frames"

    def __init__(
        self,
        nodes: Nodes,
        width: NodalData | None,
        num_directions: int | None,
        symmetric: bool,
        watch: Stopwatch,
    ) -> None:
        """A `width` or `num_directions` of None is chosen from the data of each solve."""
        if num_directions is not None:
            check_memory(nodes, num_directions, len(nodes.interior))
        self._width, self._num_directions, self._symmetric = width, num_directions, symmetric
        self._comm, self._watch = nodes.comm, watch
        self.stencil: Fans | None = None

    def solve(self, problem: NodalProblem, state: State | None, newton: Newton) -> State:
        """Solve from the state's iterate, or else from a Poisson step."""
        with self._watch.timing("stencil"):
            operator = self._operator_for(problem)
        equation = problem.equation(operator)
        if state is None:
            rtol = _POISSON_RTOL if has_coarse_level(self._comm, equation.aggregates) else None
            v = problem.start
            with stage("Poisson step"):
                state = State(newton.step(equation.poisson(*operator.laplacian(), v), v, rtol))
        with stage("solving"):
            v = newton.solve(equation, state.v)
        return State(v, equation.residual(v), equation.f)

    def _operator_for(self, problem: NodalProblem) -> FrameOperator:
        """The operator on the last stencil if that still fits, or else on a new one."""
        nodes, f = problem.nodes, problem.typical_f
        ratio = defaults.estimate_anisotropy(nodes, f, problem.curvature)
        num_directions = self._num_directions or defaults.default_directions(nodes, ratio)
        if self._width is None:
            widths = defaults.default_widths(nodes, f, ratio)
        else:
            widths = self._width.read(nodes, nodes.interior, keep_negative=True)
            nodes.refuse(
                nodes.interior[~(widths > 0)],
                "stencil_width is not positive at {count} interior node(s), one of them at "
                "{where}. Give a positive length, or None.",
            )
        widths = np.minimum(np.atleast_2d(widths), nodes.diameter)
        if self.stencil and anywhere(nodes.comm, not self.stencil.matches(widths, num_directions)):
            self.destroy()
        self.stencil = self.stencil or Fans(nodes, widths, num_directions, self._symmetric)
        return FrameOperator(nodes, self.stencil)

    def extent(self) -> tuple[int, tuple[float, float]]:
        """The number of lines through a node, and the least and the largest length of an arm."""
        assert self.stencil is not None
        widths = self.stencil.widths
        extremes = -largest(self._comm, -widths), largest(self._comm, widths)
        return self.stencil.directions.shape[1] // 2, extremes

    def destroy(self) -> None:
        """Free the stencil. The next `solve` builds another."""
        if self.stencil is not None:
            self.stencil.destroy()
            self.stencil = None
