"""The high-order stage: solve the fitted scheme, and decide whether to keep its result.

The correction is that result minus the monotone solution. It is kept only if it is small, and large
beside its own uncertainty. docs/high-order.md gives the reasons.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._base.arrays import Floats, Mask
from ..._base.parallel import anywhere, largest, value_range
from ..._equations.convex_boundary import ConvexBoundary
from ..._equations.dirichlet import Dirichlet, GivenSource
from ..._equations.equation import Equation, Source
from ..._equations.problem import NodalProblem
from ..._mesh.nodes import Nodes
from ..._solver.history import GiveUp
from ..._solver.newton import Newton, NewtonFailure
from ..._solver.options import Options
from ..._solver.preconditioner import stronger_settings
from ..._solver.snes import Limits, Solver
from ..._solver.system import Linear
from .operator import FittedOperator
from .parameters import (
    MAX_CORRECTION,
    MAX_UNCERTAINTY,
    SAMPLING_WEIGHT,
    SETTLED,
    STEPS_TO_SETTLE,
)
from .stencil import FittedStencil

# A step below this fraction of the correction counts as converged, even if the SNES has failed.
_CONVERGED = 1e-4
# Looser solves would lead each partition along its own path, and some to another decision.
_KRYLOV_RTOL = 1e-4
# Failure is no error here, so the solvers give up early.
_LIMITS = Limits(step_tolerance=1e-9, steps=50, krylov_iterations=100, krylov_growth=1e3)


class Outcome(NamedTuple):
    """Why the result is kept or not. If it is: its v, and an estimate of its nodal errors."""

    reason: str
    v: Floats | None = None
    uncertainty: Floats | None = None


def _allowed_correction(nodes: Nodes) -> float:
    """The largest correction that is kept, as a fraction of the solution's range. Collective."""
    return MAX_CORRECTION * math.sqrt(largest(nodes.comm, nodes.spacing) / nodes.length)


def _rule_with_fixed(problem: NodalProblem, fixed: Mask) -> Dirichlet:
    """The problem's boundary rule, by which the `fixed` interior nodes also keep their start."""
    if not isinstance(rule := problem.boundary, ConvexBoundary):
        return Dirichlet(fixed, problem.start)
    may_move = problem.nodes.boundary & ~rule.shape.within_long_sides
    return ConvexBoundary(rule.shape, np.where(may_move, rule.g, problem.start), fixed)


class _Attempt:
    """One solve of the fitted scheme, abandoned as soon as its result is sure to be rejected."""

    def __init__(
        self, problem: NodalProblem, stencil: FittedStencil, solver: Solver, resolution: float
    ) -> None:
        """The problem's `start` is the monotone solution."""
        self._problem, self._stencil, self._solver = problem, stencil, solver
        self._newton = Newton(solver, resolution)
        self._rule = _rule_with_fixed(problem, ~stencil.fitted)
        self._equation = self._equation_with(stencil.weights, problem.source)
        nodes, self._comm = problem.nodes, solver.comm
        self._range = value_range(nodes.comm, problem.start)
        self._allowed = _allowed_correction(nodes)

    def outcome(self) -> Outcome:
        """Solve roughly, then judge, and solve fully only if the result has a chance."""
        history = self._newton.history
        too_far = f"it strayed by over {self._allowed:.1%} of the range from the monotone solution"
        v, failure = self._iterate(self._problem.start, self._has_settled_or_strayed)
        if self._is_too_far(v):
            return Outcome(too_far)
        if failure and not (history.gave_up and self._last_step_is_below(SETTLED, v)):
            return Outcome("its Newton iteration did not settle")
        if self._correction(v) <= max(1e-7 * self._range, history.resolution):
            return Outcome("it agrees with the monotone solution, so it adds nothing")

        uncertainty = self._uncertainty(v)
        if failure and self._relative(uncertainty, v) <= 1.5 * MAX_UNCERTAINTY:
            v, failure = self._iterate(v, lambda steps, v: self._is_too_far(v))
            if self._is_too_far(v):
                return Outcome(too_far)
            if failure and not self._last_step_is_below(_CONVERGED, v):
                return Outcome(f"its Newton iteration did not converge: {failure}")
            # A close call is made on the final result, which does not depend on the partition.
            if self._relative(uncertainty, v) > MAX_UNCERTAINTY / 2:
                uncertainty = self._uncertainty(v)
        relative = self._relative(uncertainty, v)
        evidence = f"it is uncertain by {relative:.1%} of its distance from the monotone solution"
        if not relative <= MAX_UNCERTAINTY:
            return Outcome(f"the mesh does not resolve the solution: {evidence}")
        return Outcome(f"it converged, and {evidence}", v, uncertainty)

    def _equation_with(self, weights: Floats, source: Source) -> Equation:
        nodes = self._problem.nodes
        return Equation(nodes, FittedOperator(nodes, self._stencil, weights), source, self._rule)

    def _iterate(self, v: Floats, give_up: GiveUp) -> tuple[Floats, str | None]:
        """The last iterate, and why it is no solution, or None if it is one."""
        self._newton.history.begin_attempt(give_up)
        try:
            return self._newton.solve(self._equation, v, _KRYLOV_RTOL), None
        except NewtonFailure as failure:
            return failure.v, str(failure)

    def _correction(self, v: Floats) -> float:
        return largest(self._comm, np.abs(v - self._problem.start))

    def _relative(self, uncertainty: Floats, v: Floats) -> float:
        return largest(self._comm, uncertainty) / self._correction(v)

    def _is_too_far(self, v: Floats) -> bool:
        return self._correction(v) > self._allowed * self._range

    def _last_step_is_below(self, fraction: float, v: Floats) -> bool:
        return self._newton.history.steps[-1] <= fraction * self._correction(v)

    def _has_settled_or_strayed(self, steps: list[float], v: Floats) -> bool:
        # The first steps may overshoot, since the monotone solution is rough from node to node.
        strayed = len(steps) >= 3 and self._is_too_far(v)
        return strayed or len(steps) >= STEPS_TO_SETTLE or self._last_step_is_below(SETTLED, v)

    def _uncertainty(self, v: Floats) -> Floats:
        """How far v would move with a second fit, plus how far with a smoothed f."""
        stencil, linear = self._stencil, self._equation.linearize(v)
        smoothed = np.maximum(stencil.predicted(self._problem.nodes, self._equation.f), 0)
        second_fit = self._equation_with(stencil.unweighted_fit, self._problem.source)
        second_f = self._equation_with(stencil.weights, GivenSource(smoothed))
        by_fit = self._response(linear, second_fit.residual(v) - linear.at_origin)
        by_f = self._response(linear, np.abs(second_f.residual(v) - linear.at_origin))
        return by_fit + SAMPLING_WEIGHT * by_f

    def _response(self, linear: Linear, defect: Floats) -> Floats:
        """How far this defect in the linearized equation would move each node."""
        zero = np.zeros_like(defect)
        system = Linear(linear.patch, linear.aggregates, zero, defect, linear.matrix)
        try:
            return np.abs(Newton(self._solver, 0.0).step(system, zero, _KRYLOV_RTOL))
        except NewtonFailure:
            return np.full(len(defect), np.inf)


class HighOrderStage:
    """Owns the stage's solver, and its stencil for as long as the mesh stays. All collective."""

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.solver = Solver(comm, options, _LIMITS, "high_order_")
        self._stencil: FittedStencil | None = None

    def improve(self, problem: NodalProblem, monotone: Floats, resolution: float) -> Outcome:
        """Solve the fitted scheme from the monotone solution, and judge the result."""
        nodes, solver = problem.nodes, self.solver
        if not anywhere(nodes.comm, problem.source.positive.any()):
            return Outcome("f is positive at no interior node, so the fitted scheme degenerates")
        if problem.has_peaks:
            return Outcome("det has peaks between the nodes, so the mesh does not resolve it")
        if problem.obstacle is not None and self._may_touch(problem, monotone):
            return Outcome("the solution is at or near the obstacle, where it is not smooth")
        self._stencil = self._stencil or FittedStencil(nodes)
        # Without an M-matrix, ILU(0) may fail.
        solver.fall_back_on(stronger_settings(nodes.num_global, nodes.dimension))
        try:
            with solver.running(nodes.num_owned):
                problem = problem._replace(start=monotone)
                return _Attempt(problem, self._stencil, solver, resolution).outcome()
        finally:
            solver.release()

    @staticmethod
    def _may_touch(problem: NodalProblem, monotone: Floats) -> bool:
        assert problem.obstacle is not None
        nodes = problem.nodes
        room = _allowed_correction(nodes) * value_range(nodes.comm, monotone)
        return anywhere(nodes.comm, np.any(monotone + room >= problem.obstacle))

    def drop_stencil(self) -> None:
        """Free the stencil."""
        if self._stencil is not None:
            self._stencil.destroy()
            self._stencil = None
