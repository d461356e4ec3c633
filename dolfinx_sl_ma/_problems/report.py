"""The record of a solve, and the error that carries it."""

from dataclasses import dataclass

from .._base.timing import Timings


@dataclass(frozen=True)
class Report:
    """What happened in one `solve()`. All but `timings` is the same on every rank.

    Attributes:
        converged: Whether the monotone scheme was solved.
        reason: Why Newton's method stopped, in words.
        newton_iterations: The steps on the monotone scheme, the Poisson step among them.
        linear_iterations: The Krylov iterations of those steps.
        step_norms: The max norm of each step, in the units of u.
        num_directions: The largest number of lines through a node.
        stencil_width: The smallest and the largest k.
        high_order: Whether the high-order stage's result was kept.
        high_order_reason: Why, or why not.
        timings: Seconds for reading the data, building the stencil, and the two stages. All of the
            cell scheme's work counts as `newton`.
        scheme: "moments", "frames" or "cells".
    """

    converged: bool
    reason: str
    newton_iterations: int
    linear_iterations: int
    step_norms: tuple[float, ...]
    num_directions: int
    stencil_width: tuple[float, float]
    high_order: bool
    high_order_reason: str
    timings: Timings
    scheme: str = "frames"


class ConvergenceError(RuntimeError):
    """Newton's method did not converge. `u` is unchanged, and `report` says what happened."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message, report)
        self.report = report

    def __str__(self) -> str:
        """The message, without the report."""
        return str(self.args[0])
