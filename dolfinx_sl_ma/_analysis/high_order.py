"""The high-order stage, and the rule that decides whether its result is kept.

docs/high-order.md states the rule and its reasons.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, spread
from .._data.dependent import Coupling
from .._equations.fitted import Defect, FittedScheme, FittedStencil
from .._mesh.nodes import Nodes
from .._solver.newton import Equation, Limits, Newton, Progress, Stop
from .._solver.options import Options

# The correction is the result minus the monotone solution. These are shares of its size.
_SETTLED = 0.05
_CONVERGED = 1e-4
_UNCERTAINTY = 0.12
# The correction may be this multiple of √(h/L) times the solution's range.
_DISTANCE = 0.5
_STEPS_TO_SETTLE = 6
# Failure is no error here, so the solvers give up early.
_LIMITS = Limits(step_tolerance=1e-9, steps=50, krylov_iterations=100, krylov_growth=1e3)
_MORE_FILL = {"fine_pc_factor_levels": 1, "fine_sub_pc_factor_levels": 1}


class Verdict(NamedTuple):
    """The result if it is kept, and the reason either way."""

    v: Floats | None
    reason: str


class _Trial:
    """One run of the fitted scheme, abandoned as soon as its result is sure to be rejected."""

    def __init__(
        self,
        nodes: Nodes,
        newton: Newton,
        scheme: FittedScheme,
        monotone: Floats,
        resolution: float,
    ) -> None:
        self._comm, self._newton, self._scheme = nodes.comm, newton, scheme
        self._monotone, self._progress = monotone, Progress(resolution)
        self._range = spread(nodes.comm, monotone)
        self._allowed = _DISTANCE * math.sqrt(largest(nodes.comm, nodes.spacing) / nodes.length)
        self._linear_options: dict[str, int] = {}
        # Where f = 0, a linear solve that fails at once is the usual end of a hopeless case.
        self._hopeful = not anywhere(nodes.comm, scheme.degenerate)

    def _iterate(self, equation: Equation, v: Floats, progress: Progress, stop: Stop) -> Floats:
        """Take Newton steps. Without an M-matrix ILU(0) may fail: then go on with ILU(1)."""
        with Options(self._newton.snes.getOptionsPrefix(), self._linear_options).inserted():
            v = self._newton.solve(equation, v, progress, False, stop)
        if progress.linear_solve_failed and self._hopeful and not self._linear_options:
            self._linear_options = _MORE_FILL
            return self._iterate(equation, v, progress, stop)
        return v

    def _correction(self, v: Floats) -> float:
        return largest(self._comm, np.abs(v - self._monotone))

    def _too_far(self, steps: list[float], v: Floats) -> bool:
        return self._correction(v) > self._allowed * self._range

    def _settled(self, steps: list[float], v: Floats) -> bool:
        return steps[-1] <= _SETTLED * self._correction(v)

    def _first_look_ends(self, steps: list[float], v: Floats) -> bool:
        # The first steps may overshoot, since the monotone solution is rough from node to node.
        astray = len(steps) >= 3 and self._too_far(steps, v)
        return astray or len(steps) >= _STEPS_TO_SETTLE or self._settled(steps, v)

    def _uncertainty(self, v: Floats) -> float:
        progress = Progress(0.0)
        self._iterate(Defect(self._scheme), v, progress, lambda steps, v: True)
        solved = progress.stopped or progress.converged
        return progress.steps[0] / self._correction(v) if solved else math.inf

    def verdict(self) -> Verdict:
        progress = self._progress
        too_far = f"it strayed by over {self._allowed:.1%} of the range from the monotone solution"
        v = self._iterate(self._scheme, self._monotone, progress, self._first_look_ends)
        if self._too_far(progress.steps, v):
            return Verdict(None, too_far)
        if not (progress.converged or (progress.stopped and self._settled(progress.steps, v))):
            return Verdict(None, "its Newton iteration did not settle")
        if self._correction(v) <= max(1e-7 * self._range, progress.resolution):
            return Verdict(None, "it agrees with the monotone solution, so it adds nothing")

        uncertainty = self._uncertainty(v)
        if uncertainty <= 1.3 * _UNCERTAINTY and not progress.converged:
            self._hopeful = True
            v = self._iterate(self._scheme, v, progress, self._too_far)
            if self._too_far(progress.steps, v):
                return Verdict(None, too_far)
            if not (progress.converged or progress.steps[-1] <= _CONVERGED * self._correction(v)):
                return Verdict(None, f"its Newton iteration did not converge: {progress.reason}")
            # A close call is made on the final result, which does not depend on the partition.
            if uncertainty > _UNCERTAINTY / 2:
                uncertainty = self._uncertainty(v)
        evidence = (
            f"a second fit moves it by {uncertainty:.1%} of its distance from the monotone one"
        )
        if not uncertainty <= _UNCERTAINTY:
            return Verdict(None, f"the mesh does not resolve the solution: {evidence}")
        return Verdict(v, f"it converged, and {evidence}")


class HighOrderStage:
    """Owns the stage's SNES, and its stencil for as long as the mesh stays. All collective."""

    def __init__(self, nodes: Nodes, options: Options) -> None:
        self._newton = Newton(nodes.comm, options, "high_order_", _LIMITS)
        self._stencil: FittedStencil | None = None

    def improve(
        self, nodes: Nodes, monotone: Floats, source: Floats | Coupling, resolution: float
    ) -> Verdict:
        """Solve the fitted scheme from the monotone solution, and judge the result."""
        if self._stencil is None:
            self._stencil = FittedStencil(nodes)
        scheme = FittedScheme(nodes, self._stencil, source, monotone)
        try:
            return _Trial(nodes, self._newton, scheme, monotone, resolution).verdict()
        finally:
            self._newton.release()
            scheme.destroy()

    def drop_stencil(self) -> None:
        """Free the stencil."""
        if self._stencil is not None:
            self._stencil.destroy()
            self._stencil = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.drop_stencil()
        self._newton.destroy()
