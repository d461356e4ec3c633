"""Let an exception in a solver's callback, or Ctrl-C, stop all ranks together."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from .._base.parallel import raise_everywhere

_KRYLOV_ITERATIONS_PER_CHECK = 20


class CallbackGuard:
    """Holds back the exceptions of the user's callbacks until all ranks reach `check`.

    The user may have set a monitor on one rank only, so a callback itself is no place to meet.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pending: BaseException | None = None

    def check(self) -> None:
        """Raise on all ranks what any of them has held back. Collective."""
        pending, self._pending = self._pending, None
        raise_everywhere(self._comm, pending)

    def _check_krylov(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        if (iteration + 1) % _KRYLOV_ITERATIONS_PER_CHECK == 0:
            self.check()

    def _held_back(self, callback: Callable[..., Any], meet: bool = False) -> Callable[..., Any]:
        def guarded(*args: Any, **kwargs: Any) -> Any:
            result = None
            try:
                result = callback(*args, **kwargs)
            except BaseException as error:
                self._pending = self._pending or error
            if meet:
                self.check()
            return result

        return guarded

    @contextmanager
    def watching(self, snes: PETSc.SNES) -> Iterator[None]:
        """Guard the monitors, update hook and convergence test during one solve. Collective."""
        ksp = snes.getKSP()
        if all(entry[0] != self._check_krylov for entry in ksp.getMonitor() or []):
            ksp.setMonitor(self._check_krylov)
        # petsc4py 3.22 empties these when any handle to their solver is garbage collected.
        self._callback_stores = [snes.getDict(), ksp.getDict()]
        with ExitStack() as restore:
            # A collection that starts while an exception is on its way through PETSc swallows it.
            if gc.isenabled():
                gc.disable()
                restore.callback(gc.enable)
            # These are the very lists that petsc4py goes through.
            for monitors in (snes.getMonitor() or [], ksp.getMonitor()):
                restore.callback(monitors.__setitem__, slice(None), list(monitors))
                monitors[:] = [
                    (monitor if monitor == self._check_krylov else self._held_back(monitor), *rest)
                    for monitor, *rest in monitors
                ]
            if update := snes.getUpdate():
                restore.callback(snes.setUpdate, *update)
                snes.setUpdate(self._held_back(update[0]), *update[1:])
            if test := snes.getConvergenceTest():
                restore.callback(snes.setConvergenceTest, *test)
                snes.setConvergenceTest(self._held_back(test[0], meet=True), *test[1:])
            try:
                yield
            except PETSc.Error as error:
                # petsc4py wraps what a Python callback raised.
                self._pending = None
                raise (error.__cause__ or error.__context__ or error) from None
        self.check()
