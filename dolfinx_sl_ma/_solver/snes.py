"""The user's SNES and its linear solver: their defaults, their vectors and their lifetime."""

import copy
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Floats
from .._base.lifetime import retire
from .._base.parallel import anywhere, shared_errors
from . import option_rules
from .callbacks import CallbackGuard, Callbacks
from .matrix import create_matrix, empty_matrix, fill_matrix
from .options import Options, preferring
from .preconditioner import Multilevel
from .system import Linear


class Limits(NamedTuple):
    """Defaults for snes_stol, snes_max_it, ksp_max_it and ksp_divtol."""

    step_tolerance: float = 5e-8
    steps: int = 500
    krylov_iterations: int = 2000
    # BiCGStab's residual may grow by orders of magnitude on its way down.
    krylov_growth: float = 1e10


_KRYLOV_TOLERANCE = 1e-2
# The defaults that not every petsc4py has a method for.
_DEFAULTS = {
    "snes_linesearch_type": "basic",
    "snes_divergence_tolerance": "unlimited",
    "snes_max_funcs": "unlimited",
}
# These options choose the side of the preconditioner, or work with one side only.
_SETS_THE_SIDE = ("ksp_type", "ksp_pc_side", "ksp_norm_type", "ksp_monitor_solution")


class Solver:
    """A SNES that takes full Newton steps with BiCGStab and multigrid, unless options say else.

    It reads those of the `options` that have the further `prefix`. For `symmetric` positive
    definite matrices the default is CG with SSOR, which cannot break down. All are collective.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        options: Options,
        limits: Limits,
        prefix: str = "",
        symmetric: bool = False,
    ) -> None:
        self._symmetric = symmetric
        self.comm, self.options, self.limits, self.prefix = comm, options, limits, prefix
        self._given = options.under(prefix)
        self._guard, self._multilevel = CallbackGuard(comm), Multilevel()
        self._fallbacks: list[Mapping[str, Any]] = [{}]
        self._owned: list[PETSc.Object] = []
        self._users_handle: weakref.ref[PETSc.SNES] | None = None
        with shared_errors(comm):
            if symmetric:
                option_rules.keep_definite(options, prefix)
            option_rules.screen(options, prefix)
        self.snes = PETSc.SNES().create(comm)
        try:
            with shared_errors(comm), self._guard.plain_errors():
                self._configure()
        except BaseException:
            self.destroy()
            raise

    def _configure(self) -> None:
        snes, ksp, limits = self.snes, self.snes.getKSP(), self.limits
        snes.setOptionsPrefix(self.options.prefix + self.prefix)
        snes.setType(PETSc.SNES.Type.NEWTONLS)
        snes.setTolerances(rtol=0, atol=0, stol=limits.step_tolerance, max_it=limits.steps)
        ksp.setType(PETSc.KSP.Type.CG if self._symmetric else PETSc.KSP.Type.BCGS)
        ksp.setTolerances(
            rtol=_KRYLOV_TOLERANCE, divtol=limits.krylov_growth, max_it=limits.krylov_iterations
        )
        self._chooses_side = not any(name in self._given for name in _SETS_THE_SIDE)
        if self._symmetric:
            ksp.getPC().setType(PETSc.PC.Type.SOR)
            if self._chooses_side:  # This norm does not depend on the sizes of the cells.
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            self._multilevel.attach(ksp)
            if self._chooses_side:
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
        with self.options.lent(), preferring(snes.getOptionsPrefix() or "", _DEFAULTS):
            snes.setFromOptions()
            # Some types of SNES use no linear solver, and skip its options. Plain steps need them.
            if "newton" not in snes.getType():
                ksp.setFromOptions()

    def handle(self) -> PETSc.SNES:
        """The SNES for the user: a reference of its own, so `destroy` never leaves it dangling."""
        handle = self._users_handle and self._users_handle()
        if not handle:
            handle = copy.copy(self.snes)
            self._users_handle = weakref.ref(handle)
        return handle

    @property
    def has_trust_region(self) -> bool:
        """Whether the SNES limits its steps by a trust region."""
        return bool(self.snes.getType().startswith("newtontr"))

    @contextmanager
    def running(self, num_owned: int) -> Iterator[None]:
        """Get ready for a solve with so many unknowns on this rank, and then undo its settings."""
        snes, ksp = self.snes, self.snes.getKSP()
        option_rules.screen_solver(snes, self.options)
        self._keeps_matrix = anywhere(self.comm, option_rules.needs_one_matrix(snes, self.options))
        self._rtol = ksp.rtol
        with self.options.lent(), ExitStack() as restore:
            restore.callback(ksp.setTolerances, rtol=ksp.rtol)
            restore.callback(ksp.setType, ksp.getType())
            for solver in (snes, ksp):  # A failure is for the caller to raise, not for PETSc.
                restore.callback(solver.setErrorIfNotConverged, solver.getErrorIfNotConverged())
                solver.setErrorIfNotConverged(False)
            with self._guard.watching(snes):
                self._allocate(num_owned)
                yield

    def _allocate(self, num_owned: int) -> None:
        """Create new vectors, since an exception in a callback may have left the old locked."""
        self.release()
        snes, guard = self.snes, self._guard
        x = PETSc.Vec().createMPI((num_owned, None), comm=self.comm)
        self._owned = x, F, J = [x, x.duplicate(), empty_matrix(self.comm, num_owned)]
        snes.setFunction(guard.function, F)
        snes.setJacobian(guard.jacobian, J)
        # Monitors may read the SNES's update vector during plain steps. PETSc creates that only
        # on entering a solve, so enter one, and leave it before anything is evaluated.
        users_guess = snes.getInitialGuess() or [lambda snes, x: None]  # None would not unset it.
        snes.setInitialGuess(_leave)
        try:
            with suppress(PETSc.Error):  # A true error will recur in the true solve.
                snes.solve(None, x)
        finally:
            snes.setInitialGuess(*users_guess)

    def monitor(self, count: int, v: Floats, residual: Floats, norm: float) -> int:
        """Load v and its residual into the SNES and call its monitors. Return any failure."""
        snes, (x, F, _) = self.snes, self._owned
        x.array[:], F.array[:] = v, residual
        snes.setIterationNumber(count)
        snes.setFunctionNorm(norm if np.isfinite(norm) else np.inf)
        snes.setConvergedReason(0)
        snes.logConvergenceHistory(norm)
        with self._guard.plain_errors():
            snes.monitor(count, norm)
        self._guard.check()
        return int(self.comm.allreduce(min(snes.getConvergedReason(), 0), MPI.MIN))

    def free_factors(self) -> None:
        """Reset the preconditioner. Else PETSc may reuse factors sized for the old sparsity."""
        self.snes.getKSP().getPC().reset()

    def set_jacobian(self, linear: Linear) -> None:
        """Give the SNES and the preconditioner the matrix of a linear system."""
        if self._keeps_matrix:
            fill_matrix(self.snes.getJacobian()[1], linear.matrix, linear.patch)
        else:
            matrix = create_matrix(self.comm, linear.matrix, linear.patch)
            self.snes.setJacobian(self._guard.jacobian, matrix, matrix)
            retire(matrix)
        if not self._symmetric:
            self._multilevel.prepare(self.comm, linear.patch, linear.aggregates, linear.matrix)

    def solve_for_update(self) -> int:
        """Solve the Jacobian's system for the monitored residual. Return the Krylov iterations."""
        snes, ksp, update = self.snes, self.snes.getKSP(), self.snes.getSolutionUpdate()
        adaptive = snes.getUseEW()  # Eisenstat and Walker's tolerances are an option of the SNES.
        try:
            snes.setUseEW(False)
            update.set(0)
            ksp.setOperators(*snes.getJacobian()[:2])
            with self._calling_petsc():
                ksp.solve(self._owned[1], update)
        finally:
            snes.setUseEW(adaptive)
        iterations = int(ksp.getIterationNumber())
        if ksp.getPC().getType() == PETSc.PC.Type.PYTHON:
            # Free the factors, as the stencil may need the memory. PETSc rebuilds them on demand.
            self.free_factors()
            ksp.setOperators(*snes.getJacobian()[:2])
        return iterations

    def run(self, callbacks: Callbacks, v: Floats, steps_so_far: int) -> Floats:
        """Run the SNES from v on the system behind the callbacks, and return its last iterate."""
        ksp, x = self.snes.getKSP(), self._owned[0]
        x.array[:] = v
        user_test, took_steps = ksp.getConvergenceTest() or [None], False
        # A trust region looks at the Krylov iterates, which BiCGStab gives with one side only.
        switches_side = self.has_trust_region and self._chooses_side
        try:
            if switches_side:
                self._precondition_from_left(True)
            with self._guard.forwarding_to(callbacks, steps_so_far), self._calling_petsc():
                self.snes.solve(None, x)
            took_steps = self.snes.getIterationNumber() > 0
        finally:
            if switches_side:
                self._precondition_from_left(False)
            if self.has_trust_region and not took_steps:  # PETSc then leaves its test in the KSP.
                ksp.setConvergenceTest(*user_test)
        return np.array(x.array_r)

    def _precondition_from_left(self, left: bool) -> None:
        ksp, Norm = self.snes.getKSP(), PETSc.KSP.NormType
        ksp.setPCSide(PETSc.PC.Side.LEFT if left else PETSc.PC.Side.RIGHT)
        ksp.setNormType(Norm.PRECONDITIONED if left else Norm.UNPRECONDITIONED)

    @contextmanager
    def _calling_petsc(self) -> Iterator[None]:
        prefix = self.snes.getOptionsPrefix() or ""
        with preferring(prefix, self._fallbacks[0]), self._guard.plain_errors():
            yield
        self._guard.check()

    def prefer_rtol(self, rtol: float | None) -> None:
        """Set the Krylov tolerance to this or else to its default, unless the user has set it."""
        is_ours = self._rtol == _KRYLOV_TOLERANCE and "ksp_rtol" not in self._given
        self.snes.getKSP().setTolerances(rtol=rtol if rtol and is_ours else self._rtol)

    def tighten_ksp_rtol(self, factor: float, floor: float) -> None:
        """Multiply the Krylov tolerance by a factor, but do not take it below the floor."""
        ksp = self.snes.getKSP()
        ksp.setTolerances(rtol=min(ksp.rtol, max(factor * ksp.rtol, floor)))

    def fall_back_on(self, settings: Sequence[Mapping[str, Any]]) -> None:
        """Fall back on these preconditioner options in turn, unless the user has chosen some."""
        chosen = any(name.startswith(("fine_", "pc_type")) for name in self._given)
        self._fallbacks = [{}] if chosen else [{}, *settings]

    def use_next_fallback(self, last_resort: bool) -> bool:
        """Switch to a stronger linear solver after a failure. Return whether there was one."""
        ksp = self.snes.getKSP()
        if len(self._fallbacks) > 1:
            del self._fallbacks[0]
            return True
        if last_resort and "ksp_type" not in self._given and ksp.getType() == "bcgs":
            # GMRES needs more memory, but cannot break down.
            ksp.setType(PETSc.KSP.Type.GMRES)
            ksp.setGMRESRestart(100)
            return True
        return False

    def release(self) -> None:
        """Free the matrix and the vectors of the last solve."""
        self.snes.reset()
        self._multilevel.free()
        retire(*self._owned)
        self._owned = []

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self.release()
        retire(self.snes.getKSP().getPC(), self.snes.getKSP(), self.snes)

    def __del__(self) -> None:
        # PETSc's clean-up loses what is dropped while it runs, so drop first what the SNES holds.
        self._multilevel.forget()


def _leave(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    raise RuntimeError("This solve was only to allocate vectors.")
