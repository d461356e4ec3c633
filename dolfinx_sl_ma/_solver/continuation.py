"""Reach a hard system through easier ones."""

from collections.abc import Callable, Iterable

from .._base.arrays import Floats
from .newton import Newton
from .system import Phase, Progress

# The phases that solve for a share of the source, from the start or from an earlier share's result.
Plan = Callable[[float, Floats | None], Iterable[Phase]]

_SMALLEST_INCREMENT = 1 / 64
# From a good guess the first steps are tiny, and no measure for the later ones.
_SMALL_STEP = 1e-2


def diverging(steps: list[float], v: Floats) -> bool:
    """A `Stop` for steps that grow, or stall."""
    if len(steps) > 1 and steps[-1] > 10 * max(*steps[:2], _SMALL_STEP):
        return True
    return len(steps) > 12 and min(steps[-10:]) > min(steps[:-10]) / 1.2


def solve_at_once(newton: Newton, plan: Plan, start: Floats, progress: Progress) -> Floats:
    """For systems on which Newton's method converges from anywhere. Collective."""
    return newton.solve(plan(1.0, None), start, progress)


def solve_by_continuation(
    newton: Newton, plan: Plan, start: Floats, progress: Progress, what: str, advice: str
) -> Floats:
    """Try the whole source, and where Newton's method fails, raise it gradually. Collective.

    A failure names `what` was raised, and gives the `advice`.
    """
    reached, increment, solution = 0.0, 1.0, None
    while True:
        share = min(reached + increment, 1.0)
        origin = start if solution is None else solution
        v = newton.solve(plan(share, solution), origin, progress, diverging)
        if progress.converged and share == 1:
            return v
        if progress.converged:
            solution, reached, increment = v, share, 2 * increment
        else:
            increment = (share - reached) / 2
        if increment < _SMALLEST_INCREMENT or len(progress.steps) >= newton.max_steps:
            progress.converged = False
            progress.reason = (
                f"it got as far as {reached:.0%} of {what}, where {progress.reason}. {advice}"
            )
            return v
