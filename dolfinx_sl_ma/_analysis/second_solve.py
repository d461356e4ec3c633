"""Solve with another discretization. The distance from that estimates the error at the nodes."""

from .._base.arrays import Floats
from .._base.timing import Stopwatch
from .._equations.dirichlet import GivenSource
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
    """Solve again, with the source frozen at the `state` that a scheme has left. Collective.

    The frames are compared with the moment scheme, which is far more accurate. That is compared
    with itself on lines twice as long, which is far less so. No option of the user's is used.
    det is raised by the fractions `extra_det`.
    """
    nodes, f = problem.nodes, state.f
    assert f is not None
    problem = problem._replace(source=GivenSource(f * (1 + extra_det) ** (1 / nodes.dimension)))
    other = MomentScheme(Stopwatch(), stretch=2.0 if scheme == MomentScheme.name else 1.0)
    # A step well below an interpolation error is small enough, and loose linear solves will do.
    limits = Limits(step_tolerance=SETTLED * nodes.num_global ** (-2 / nodes.dimension))
    solver = Solver(nodes.comm, Options("dolfinx_sl_ma_estimate_", {"ksp_rtol": 1e-2}), limits)
    try:
        with solver.running(nodes.num_owned):
            return other.solve(problem, State(state.v), Newton(solver, resolution)).v
    except NewtonFailure as failure:
        message = f"The error cannot be estimated, since its solve failed: {failure}."
        raise EstimateFailure(message) from None
    finally:
        solver.destroy()
        other.destroy()
