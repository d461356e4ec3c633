"""Solve a transport problem with the moment scheme, with either of its two boundary rules."""

from ..._base.arrays import Floats
from ..._equations.continuation import is_diverging
from ..._equations.problem import Scheme, State
from ..._equations.transport_problem import TransportFamily
from ..._solver.newton import Newton
from .parameters import SECOND_ORDER_STEPS


def second_order(family: TransportFamily, scheme: Scheme, state: State, newton: Newton) -> State:
    """Solve with the boundary rule of second order, but give up early. Collective."""
    limit = len(newton.history.steps) + SECOND_ORDER_STEPS

    def is_hopeless(steps: list[float], v: Floats) -> bool:
        return len(newton.history.steps) >= limit or is_diverging(steps, v)

    newton.history.begin_attempt(is_hopeless)
    return scheme.solve(family.problem(second_order=True), state, newton)


def first_order(family: TransportFamily, scheme: Scheme, state: State, newton: Newton) -> State:
    """Solve with the monotone rule. Only for a uniform target is that sure to end. Collective."""
    newton.history.begin_attempt(None if family.target.is_uniform else is_diverging)
    return scheme.solve(family.problem(second_order=False), state, newton)
