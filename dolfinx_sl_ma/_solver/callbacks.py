"""Let an exception in a solver's callback, or Ctrl-C, stop all ranks together."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from .._base.parallel import raise_everywhere

_KRYLOV_ITERATIONS_PER_CHECK = 20
# PETSc's error codes.
_OUT_OF_MEMORY, _FILE_ERRORS = 55, (66, 67, 88)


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

    def _held_back(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(*args: Any, **kwargs: Any) -> Any:
            try:
                return callback(*args, **kwargs)
            except BaseException as error:
                self._pending = self._pending or error

        return guarded

    def _agreed(self, test: Callable[..., Any], args: Any, kwargs: Any) -> Callable[..., int]:
        """The user's convergence test, as a code that is the same on all ranks."""

        def code(*arguments: Any) -> int:
            answer = self._held_back(test)(*arguments, *args, **kwargs)
            self.check()
            return int(self._comm.allreduce(int(answer or 0), MPI.MIN))

        return code

    @contextmanager
    def watching(self, snes: PETSc.SNES, test: Callable[..., int]) -> Iterator[None]:
        """Guard the monitors, update hook and convergence test during one solve. Collective.

        Meanwhile `test` is the convergence test, and gets the user's, or None, as a last argument.
        """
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
            users = snes.getConvergenceTest()
            restore.callback(snes.setConvergenceTest, *(users or [None]))
            restore.callback(setattr, self, "_pending", None)

            def meet_and_test(*arguments: Any) -> int:
                self.check()
                return test(*arguments, users and self._agreed(*users))

            snes.setConvergenceTest(meet_and_test)
            yield
            self.check()


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a PETSc.Error into what a callback raised, or else into a built-in kind."""
    # Inside the caller's `except` block, the exception being handled looks like a cause too.
    handled = sys.exception()
    try:
        yield
    except PETSc.Error as error:
        cause: Any = error
        while (inner := cause.__cause__ or cause.__context__) not in (None, handled):
            if not isinstance(inner, PETSc.Error):
                raise inner from None
            cause = inner
        lines = [
            line.partition("] ")[2] for line in str(cause).splitlines() if "() at " not in line
        ]
        complaint = "\n".join(filter(None, lines)) or str(cause)
        if cause.ierr == _OUT_OF_MEMORY:
            raise MemoryError(f"PETSc ran out of memory:\n{complaint}") from None
        if cause.ierr in _FILE_ERRORS:
            raise OSError(f"PETSc cannot use a file:\n{complaint}") from None
        raise ValueError(f"PETSc refuses the options. Correct them:\n{complaint}") from None
