"""The order in which a problem's methods may be called, and the end of its PETSc objects."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI

from dolfinx import mesh

from .._base.lifetime import lease_on
from .._base.parallel import deferred_interrupts, shared_errors
from .._base.progress import shown
from .arguments import check_flag


class LifeCycle:
    """The base of the public classes: a context manager with `destroy`. All collective."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._comm: MPI.Comm = msh.comm
        self._lease = lease_on(msh)
        self._claim = self._lease.claim(self)
        self._closed = self._freed = self._busy = False

    def _free(self) -> None:
        """Free the subclass's PETSc objects."""
        raise NotImplementedError

    def _check_open(self) -> None:
        if self._closed:
            raise ValueError(
                f"This problem has been destroyed. Create a new {type(self).__name__}."
            )

    def _check_idle(self) -> None:
        if self._busy:
            raise ValueError(
                "This problem is in the middle of a solve. Call its methods after solve() has "
                "returned, not from a monitor or from its data."
            )

    @contextmanager
    def _working(self, progress: bool = False) -> Iterator[None]:
        """Run a collective method that changes the problem, and perhaps show its steps."""
        self._check_open()
        self._check_idle()
        with deferred_interrupts():
            with shared_errors(self._comm):
                check_flag("progress", progress)
            self._busy = True
            try:
                with shown(self._comm, progress):
                    yield
            finally:
                self._busy = False

    def destroy(self) -> None:
        """Free the stencil and the PETSc objects. `u` and `report` remain. Collective."""
        self._check_idle()
        self._closed = True
        if not self._freed:
            with deferred_interrupts():
                self._free()
                self._freed = True
                self._lease.withdraw(self._claim)

    def __enter__(self) -> Self:
        """Return the problem, to be destroyed at the end of the block."""
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """Destroy the problem. Collective, unless an exception leaves the block."""
        if kind is None or self._comm.size == 1:
            self.destroy()
        else:
            # The other ranks may not be coming. `destroy` or a later problem frees the objects.
            self._closed = True
