"""The record of the Newton steps in one solve."""

import weakref
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._base import progress
from .._base.arrays import Floats
from .._base.parallel import largest
from .system import System

# Tells from the sizes of some steps, and from the last iterate, whether to give up. Collective.
GiveUp = Callable[[list[float], Floats], bool]


class History:
    """The steps of a solve, which may consist of several attempts on several systems each.

    Attributes:
        resolution: The least change of the unknown that the user's u can represent.
        steps: The max norm of each step.
        step_norms: The same in the units of u.
        scale: The present unknown's unit.
        linear_iterations: The Krylov iterations of all steps.
        first_norm: The 2-norm of the attempt's first residual, or 0 before that is known.
        give_up: The attempt's test for giving up early, if it has one.
        gave_up: Whether that test has ended the attempt.
    """

    def __init__(self, comm: MPI.Comm, resolution: float) -> None:
        self._comm = comm
        self.resolution = resolution
        self.steps: list[float] = []
        self.step_norms: list[float] = []
        self.scale = 1.0
        self.linear_iterations = 0
        self.begin_attempt(None)

    def begin_attempt(self, give_up: GiveUp | None) -> None:
        """From now on, ask `give_up` after each step.

        It sees the attempt's first two steps, and then those on the present system.
        """
        self.give_up = give_up
        self.gave_up = False
        self.first_norm = 0.0
        self._attempt_start = self._system_start = len(self.steps)
        self._system: Callable[[], System | None] = lambda: None

    def is_on(self, system: System) -> bool:
        """Whether the last step of this attempt was taken on this system."""
        return system is self._system()

    def record(self, system: System, before: Floats, after: Floats) -> list[float]:
        """Note a step, and return the sizes of all that were taken on its system. Collective."""
        if not self.is_on(system):
            self._system, self._system_start = weakref.ref(system), len(self.steps)
        self.steps.append(largest(self._comm, np.abs(after - before)))
        self.step_norms.append(self.scale * self.steps[-1])
        progress.step()
        return self.steps[self._system_start :]

    def gives_up(self, v: Floats) -> bool:
        """Whether the attempt is to end at the iterate v. Collective."""
        first, third = self._attempt_start, self._attempt_start + 2
        seen = self.steps[first:third] + self.steps[max(third, self._system_start) :]
        self.gave_up = self.give_up is not None and self.give_up(seen, v)
        return self.gave_up
