"""Solve with another discretization. The distance from that estimates the error at the nodes."""

from contextlib import suppress

from .._base.arrays import Floats
from .._base.timing import Stopwatch
from .._equations.continuation import is_diverging
from .._equations.dirichlet import DependentSource, GivenSource
from .._equations.problem import NodalProblem, State
from .._schemes.moments.parameters import SETTLED
from .._schemes.moments.scheme import MomentScheme
from .._solver.newton import Newton, NewtonFailure
from .._solver.options import Options
from .._solver.snes import Limits, Solver


class EstimateFailure(RuntimeError):
    """The second solve did not converge. Raised on all ranks."""


def second_solution(
    problem: NodalProblem, state: State, extra_det: Floats, scheme: str, resolution: float
) -> Floats:
    """Solve again, from the `state` that a scheme has left. Collective.

    The frames are compared with the moment scheme, which is far more accurate. That is compared
    with itself on lines twice as long, which is far less so. No option of the user's is used.
    det is raised by the fractions `extra_det`.

    A source that depends on v is linearized, so that the result shows how it amplifies errors. That
    problem may have no solution, as beside a fold. The source is then frozen.
    """
    factors = (1 + extra_det) ** (1 / problem.nodes.dimension)
    assert state.f is not None
    if state.tangent is not None:
        source = DependentSource(state.tangent, problem.source.positive, factors)
        with suppress(EstimateFailure):
            return _solved(problem._replace(source=source), state.v, scheme, resolution)
    frozen = GivenSource(state.f * factors)
    return _solved(problem._replace(source=frozen), state.v, scheme, resolution)


def _solved(problem: NodalProblem, guess: Floats, scheme: str, resolution: float) -> Floats:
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
            return other.solve(problem, State(guess), newton).v
    except NewtonFailure as failure:
        message = f"The error cannot be estimated, since its solve failed: {failure}."
        raise EstimateFailure(message) from None
    finally:
        solver.destroy()
        other.destroy()
