"""Solve with another discretization. The distance from that estimates the error at the nodes."""

from contextlib import suppress

import numpy as np

from .._base.arrays import Floats
from .._base.timing import Stopwatch
from .._equations.continuation import is_diverging
from .._equations.dirichlet import DependentSource, GivenSource
from .._equations.problem import NodalProblem, State
from .._mesh.nodes import Nodes
from .._schemes.moments.parameters import SETTLED
from .._schemes.moments.scheme import MomentScheme
from .._solver.newton import Newton, NewtonFailure
from .._solver.options import Options
from .._solver.snes import Limits, Solver

# In the units of v, an f below this is as good as 0.
_TINY = 1e-50


class EstimateFailure(RuntimeError):
    """The second solve did not converge. Raised on all ranks."""


def _missed_beside_poles(nodes: Nodes, f: Floats) -> Floats:
    """By which fraction det is to be raised at each owned node, for the boundary's. Collective.

    A node that attains g has no equation, so the mass in its half of the last layer is lost. That
    matters where det has a pole on the boundary.
    """
    inverses = np.where(nodes.boundary, 0, 1 / np.maximum(f, _TINY))
    growth = (f * nodes.max_over_neighbours(inverses)) ** nodes.dimension
    return nodes.max_over_cells(nodes.cells_at(nodes.boundary)) * np.clip(growth - 2, 0, 2)


def second_solution(problem: NodalProblem, state: State, scheme: str, resolution: float) -> Floats:
    """Solve again, from the `state` that a scheme has left. Collective.

    The frames are compared with the moment scheme, which is far more accurate. That is compared
    with itself on lines twice as long, which is far less so. No option of the user's is used.

    A source that depends on v is linearized, so that the result shows how it amplifies errors. That
    problem may have no solution, as beside a fold. The source is then frozen.
    """
    assert state.f is not None
    nodes = problem.nodes
    # The paper's scheme has not lowered g along the flat sides.
    guess = State(np.where(nodes.boundary, np.minimum(state.v, problem.start), state.v))
    factors = (1 + _missed_beside_poles(nodes, state.f)) ** (1 / nodes.dimension)
    if state.tangent is not None:
        source = DependentSource(state.tangent, problem.source.positive, factors)
        with suppress(EstimateFailure):
            return _solved(problem._replace(source=source), guess, scheme, resolution)
    frozen = GivenSource(state.f * factors)
    return _solved(problem._replace(source=frozen), guess, scheme, resolution)


def _solved(problem: NodalProblem, guess: State, scheme: str, resolution: float) -> Floats:
    nodes = problem.nodes
    other = MomentScheme(Stopwatch(), stretch=2.0 if scheme == MomentScheme.name else 1.0)
    # A step well below an interpolation error is small enough, and loose linear solves will do.
    limits = Limits(step_tolerance=SETTLED * nodes.num_global ** (-2 / nodes.dimension))
    solver = Solver(nodes.comm, Options("dolfinx_sl_ma_estimate_", {"ksp_rtol": 1e-2}), limits)
    try:
        with solver.running(nodes.num_owned):
            newton = Newton(solver, resolution)
            if not problem.source.is_given:
                newton.history.begin_attempt(is_diverging)
            return other.solve(problem, guess, newton).v
    except NewtonFailure as failure:
        message = f"The error cannot be estimated, since its solve failed: {failure}."
        raise EstimateFailure(message) from None
    finally:
        solver.destroy()
        other.destroy()
