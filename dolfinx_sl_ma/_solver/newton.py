"""Semi-smooth Newton steps with PETSc's SNES, and the decision that they have converged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, reduced, spread
from .._mesh.halo import Patch
from .callbacks import CallbackGuard
from .matrix import create_matrix, fill_matrix
from .options import Options
from .preconditioner import CoarseSpace, TwoLevel

Reason = PETSc.SNES.ConvergedReason
# Tells from the sizes of a run's steps, and from its last iterate, when to stop. Collective.
Stop = Callable[[list[float], Floats], bool]

_KRYLOV_TOLERANCE = 1e-2
# The error of a looser Poisson step spoils the first policy, which costs a Newton step.
_POISSON_TOLERANCE = 1e-4
# A step counts as a Newton step if it leaves at most this share of the linear system's residual.
_TRUE_STEP = 3e-2


class Limits(NamedTuple):
    """Defaults for snes_stol, snes_max_it, ksp_max_it and ksp_divtol."""

    step_tolerance: float
    steps: int
    krylov_iterations: int
    krylov_growth: float


# BiCGStab's residual may grow by orders of magnitude on its way down.
_HOWARD = Limits(step_tolerance=5e-8, steps=500, krylov_iterations=2000, krylov_growth=1e10)


class Equation(Protocol):
    """A nonlinear system with one unknown per owned node. Its methods are collective."""

    patch: Patch
    coarse: CoarseSpace | None

    def residual(self, v: Floats, poisson: bool) -> Floats:
        """The residual at v, or with `poisson` that of the linear equation for B = I/2."""

    def jacobian(self) -> csr_array:
        """The derivative of the last residual by the values on the patch."""


@dataclass
class Progress:
    """The course of one solve, which may take several runs of the SNES."""

    resolution: float
    steps: list[float] = field(default_factory=list)
    linear_iterations: int = 0
    converged: bool = False
    stopped: bool = False
    linear_solve_failed: bool = False
    reason: str = ""


class _Iteration:
    """The callbacks of the SNES. They do not hold it, so no reference cycle keeps it alive."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def begin(
        self, equation: Equation, progress: Progress, poisson: bool, stop: Stop | None
    ) -> None:
        self._equation, self._progress = equation, progress
        self._poisson, self._stop = poisson, stop
        self._v = self._residual = np.empty(0)
        self._linearized_residual: Floats | None = None
        self._took_poisson_step = self._tightened = False
        self._first_step = len(progress.steps)
        self._first_norm = 0.0

    def release(self) -> None:
        self.__dict__ = {"_comm": self._comm}

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self._evaluate(x)
        F.array[:] = self._residual

    def _evaluate(self, x: PETSc.Vec) -> None:
        self._v = np.array(x.array_r)
        self._residual = self._equation.residual(self._v, self._poisson)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        if anywhere(self._comm, not np.array_equal(x.array_r, self._v)):
            self._evaluate(x)
        rows = self._equation.jacobian()
        # PETSc can mistake a new pattern for the last one, and would then overrun the old factors.
        snes.getKSP().getPC().reset()
        fill_matrix(P, rows, self._equation.patch.global_index)
        if self._equation.coarse is not None:
            self._equation.coarse.project(rows)
            if self._poisson and snes.getKSP().rtol == _KRYLOV_TOLERANCE:
                snes.getKSP().setTolerances(rtol=_POISSON_TOLERANCE)
                self._tightened = True
        if J != P:
            J.assemble()
        self._linearized_residual = self._residual
        self._took_poisson_step, self._poisson = self._poisson, False

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        rtol, atol, stol, max_steps = snes.getTolerances()
        if iteration == 0:
            self._first_norm = norms[2]
            return int(Reason.CONVERGED_ITERATING)
        if self._tightened:
            snes.getKSP().setTolerances(rtol=_KRYLOV_TOLERANCE)
            self._tightened = False
        step = snes.getSolutionUpdate()
        size = largest(self._comm, np.abs(step.array_r))
        self._progress.steps.append(size)
        if not self._took_poisson_step:
            # Both are 0 unless the user asks for them.
            if norms[2] < max(atol, rtol * self._first_norm):
                return int(Reason.CONVERGED_FNORM_ABS)
            if size <= max(stol * spread(self._comm, self._v), self._progress.resolution):
                if self._is_newton_step(snes, step):
                    return int(Reason.CONVERGED_SNORM_RELATIVE)
                ksp = snes.getKSP()
                if size == 0 or ksp.rtol < 1e-10:
                    return int(Reason.DIVERGED_LINEAR_SOLVE)
                ksp.setTolerances(rtol=ksp.rtol * 1e-2)
        self._took_poisson_step = False
        steps = self._progress.steps[self._first_step :]
        if self._stop is not None and self._stop(steps, self._v):
            return int(Reason.DIVERGED_DTOL)
        if len(self._progress.steps) >= max_steps:
            return int(Reason.DIVERGED_MAX_IT)
        if len(steps) > 20 and steps[-1] > min(steps[:-10]):
            # Only exact solves guarantee that Howard's algorithm converges.
            ksp = snes.getKSP()
            ksp.setTolerances(rtol=min(ksp.rtol, max(ksp.rtol / 2, 1e-8)))
        return int(Reason.CONVERGED_ITERATING)

    def _is_newton_step(self, snes: PETSc.SNES, step: PETSc.Vec) -> bool:
        """Check the linear solve, whatever its solver claims, in rows with a unit diagonal."""
        if self._linearized_residual is None:
            return False
        J = snes.getJacobian()[1]
        image, diagonal = step.duplicate(), J.getDiagonal()
        J.mult(step, image)
        wanted = self._linearized_residual / diagonal.array_r
        missed = wanted - image.array_r / diagonal.array_r
        image.destroy()
        diagonal.destroy()
        squares = reduced(self._comm, [missed @ missed, wanted @ wanted])
        return bool(squares[0] <= _TRUE_STEP**2 * squares[1])


class Newton:
    """A SNES, set up for Howard's algorithm and then by the user's options. All collective."""

    def __init__(
        self, comm: MPI.Comm, options: Options, prefix: str = "", limits: Limits = _HOWARD
    ) -> None:
        self._comm, self._options = comm, options
        self._guard = CallbackGuard(comm)
        self._two_level = TwoLevel()
        self._owned: list[PETSc.Object] = []
        self._iteration = _Iteration(comm)
        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix(options.prefix + prefix)
        self.snes.setType(PETSc.SNES.Type.NEWTONLS)
        self.snes.setTolerances(rtol=0, atol=0, stol=limits.step_tolerance, max_it=limits.steps)
        self.snes.setConvergenceTest(self._iteration.test)
        ksp = self.snes.getKSP()
        ksp.setType(PETSc.KSP.Type.BCGS)
        ksp.setTolerances(
            rtol=_KRYLOV_TOLERANCE, divtol=limits.krylov_growth, max_it=limits.krylov_iterations
        )
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(self._two_level)
        with options.inserted():
            database = PETSc.Options(options.prefix + prefix)
            self._default_krylov = not database.hasName("ksp_type")
            if self._default_krylov:
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
            with Options(options.prefix + prefix, _missing_defaults(database)).inserted():
                try:
                    self.snes.setFromOptions()
                except PETSc.Error as error:
                    self.snes.destroy()
                    raise ValueError(f"PETSc refuses the options. Correct them:\n{error}") from None

    def solve(
        self,
        equation: Equation,
        start: Floats,
        progress: Progress,
        poisson: bool,
        stop: Stop | None = None,
    ) -> Floats:
        """Iterate from `start`, record the outcome in `progress`, and return the last iterate.

        Args:
            equation: The system to solve.
            start: Values at the owned nodes.
            progress: Its earlier steps count towards the iteration limit.
            poisson: Whether to begin with the Poisson step.
            stop: Ends the iteration early, without convergence.
        """
        ksp = self.snes.getKSP()
        rtol, kind = ksp.rtol, ksp.getType()
        try:
            taken = len(progress.steps)
            v = self._run(equation, start, progress, poisson, stop)
            failed = self.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE
            if failed and self._default_krylov and kind == PETSc.KSP.Type.BCGS and stop is None:
                # GMRES needs more memory, but cannot break down.
                ksp.setType(PETSc.KSP.Type.GMRES)
                ksp.setGMRESRestart(100)
                v = self._run(equation, v, progress, poisson and len(progress.steps) == taken, None)
            reason = self.snes.getConvergedReason()
            progress.converged, progress.stopped = reason > 0, reason == Reason.DIVERGED_DTOL
            progress.linear_solve_failed = reason == Reason.DIVERGED_LINEAR_SOLVE
            progress.reason = _explain(self.snes)
            return v
        finally:
            ksp.setTolerances(rtol=rtol)
            ksp.setType(kind)

    def _run(
        self,
        equation: Equation,
        start: Floats,
        progress: Progress,
        poisson: bool,
        stop: Stop | None,
    ) -> Floats:
        # New vectors, because an exception in a callback leaves the old ones locked.
        self.release()
        x = PETSc.Vec().createMPI((len(start), None), comm=self._comm)
        x.array[:] = start
        F, J = x.duplicate(), create_matrix(self._comm, len(start), len(start))
        self._owned = [x, F, J]
        self._iteration.begin(equation, progress, poisson, stop)
        self.snes.setFunction(self._iteration.function, F)
        self.snes.setJacobian(self._iteration.jacobian, J)
        self._two_level.coarse = equation.coarse
        with self._options.inserted(), self._guard.watching(self.snes):
            self.snes.solve(None, x)
        progress.linear_iterations += self.snes.getLinearSolveIterations()
        return np.array(x.array_r)

    def release(self) -> None:
        """Let go of the last equation, and of its matrix and vectors."""
        self.snes.reset()
        self._iteration.release()
        for item in self._owned:
            item.destroy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.release()
        self.snes.destroy()


def _missing_defaults(database: PETSc.Options) -> dict[str, object]:
    """The defaults that petsc4py has no method for, unless the user has set them."""
    defaults = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": "unlimited"}
    return {key: value for key, value in defaults.items() if not database.hasName(key)}


def _explain(snes: PETSc.SNES) -> str:
    reason = snes.getConvergedReason()
    if reason == Reason.CONVERGED_SNORM_RELATIVE:
        return "the Newton step fell below the tolerance"
    if reason == Reason.DIVERGED_MAX_IT:
        return f"the limit of {snes.getTolerances()[3]} steps (snes_max_it) was reached"
    if reason == Reason.DIVERGED_DTOL:
        return "the steps did not shrink"
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        name = _name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
        return f"the linear solver did not solve for a Newton step (KSP reason {name})"
    return f"SNES stopped with the reason {_name(Reason, reason)}"


def _name(reasons: type, code: int) -> str:
    return next((n for n, v in vars(reasons).items() if n.isupper() and v == code), str(code))
