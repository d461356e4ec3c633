"""Semi-smooth Newton's method on one fixed system: single plain steps, and whole solves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Floats
from .._base.parallel import anywhere, reduced
from .callbacks import Callbacks
from .convergence import LINEAR_RESIDUAL, LOOSEST, Tolerance, is_rounding_error
from .history import History
from .snes import Solver
from .stopping import Reason, SnesRun
from .system import Linear, System

# Armijo's rule: a step of length t must lower the residual's norm by this times t, relatively.
_DECREASE = 1e-4
_MAX_HALVINGS = 20
# Damped steps count as one when they leave at most this fraction of a Newton step undone.
_LEFT_UNDONE = 1 / 3

# From an iterate and the Newton update that is to be subtracted, to the fraction of it to take, or
# None if none will do. Collective.
LineSearch = Callable[[Floats, Floats], float | None]


class NewtonFailure(Exception):
    """An attempt has failed on all ranks, at the iterate `v`. Its text is the reason."""

    def __init__(self, reason: str, v: Floats) -> None:
        super().__init__(reason)
        self.v = v


class Newton:
    """The iterations of one solve, to be taken within `running`. All collective.

    `step` and `solve` raise `NewtonFailure` if they fail. Their `rtol` replaces the default
    `ksp_rtol`, but never the user's.

    Attributes:
        history: The steps so far.
        reason: Why the last successful `solve` stopped.
    """

    def __init__(self, solver: Solver, resolution: float) -> None:
        """`resolution` is the least change of the unknown that the user's u can represent."""
        self._solver, self._snes, self._comm = solver, solver.snes, solver.comm
        self.history = History(solver.comm, resolution)
        self.reason = ""
        self._linear: Linear | None = None

    def running(self, num_owned: int, scale: float) -> AbstractContextManager[None]:
        """A block for systems with so many unknowns on this rank, whose unit is `scale`."""
        self.history.scale = scale
        return self._solver.running(num_owned)

    @property
    def has_steps_left(self) -> bool:
        """Whether `snes_max_it` allows another step."""
        return bool(len(self.history.steps) < self._snes.max_it)

    def step(self, system: System, v: Floats, rtol: float | None, damped: bool = False) -> Floats:
        """Take one Newton step from v, with the user's linear solver. No SNES option changes it.

        A `damped` step is halved until the residual falls. It is then followed by others, until
        together they have gone most of the way.
        """
        left, line_search = 1.0, partial(self._armijo, system) if damped else None
        while left > _LEFT_UNDONE:
            v, length = self._shortened_step(system, v, rtol, line_search)
            left *= 1 - length
        return v

    def searched_step(self, system: System, v: Floats, rtol: float, search: LineSearch) -> Floats:
        """Take one Newton step from v, as far as the system's own line search allows."""
        return self._shortened_step(system, v, rtol, search)[0]

    def descent_step(self, linear: Linear, rtol: float, search: LineSearch) -> None:
        """Take one step of a minimization from the system's origin, as far as `search` allows.

        The search judges the update, so a failed linear solve will do if it leads downhill.
        """
        v, history = linear.origin, self.history
        self._begin_step(linear, v)
        self._solver.set_jacobian(linear)
        self._solver.prefer_rtol(rtol)
        solved = self._solve_linear()
        update = np.array(self._snes.getSolutionUpdate().array_r)
        if not (length := search(v, update) or 0.0) and not solved:
            raise self._failure(Reason.DIVERGED_LINEAR_SOLVE, v)
        history.record(linear, v, v - length * update)
        self._snes.setIterationNumber(len(history.steps))

    def solve_again(self, right: Floats) -> Floats:
        """Solve with the matrix of the present step for another right side, from a line search."""
        self._snes.getFunction()[0].array[:] = right
        self._solve_linear()
        return np.array(self._snes.getSolutionUpdate().array_r)

    def accept(self, system: System, v: Floats, reason: str) -> None:
        """End a solve without the SNES, at an iterate whose residual the caller has tested."""
        self._monitor(system, v)
        self._snes.setConvergedReason(Reason.CONVERGED_FNORM_ABS)
        self.reason = reason

    def _monitor(self, system: System, v: Floats) -> None:
        """Show the iterate and its residual to the SNES's monitors, which may stop the solve."""
        residual, history = system.residual(v), self.history
        norm = self._norm(residual)
        history.first_norm = history.first_norm or norm
        if reason := self._solver.monitor(len(history.steps), v, residual, norm):
            raise self._failure(reason, v)
        if not np.isfinite(norm):
            raise NewtonFailure("the residual is not finite", v)

    def _begin_step(self, system: System, v: Floats) -> None:
        self._monitor(system, v)
        if not self.has_steps_left:
            raise self._failure(Reason.DIVERGED_MAX_IT, v)
        self._solver.free_factors()

    def _shortened_step(
        self, system: System, v: Floats, rtol: float | None, line_search: LineSearch | None
    ) -> tuple[Floats, float]:
        """The next iterate, and the fraction of the Newton step that has led to it."""
        solver, history, self._linear = self._solver, self.history, None
        self._begin_step(system, v)
        self._linear = system.linearize(v)
        solver.set_jacobian(self._linear)
        solved = self._with_fallbacks(self._solve_linear, rtol)
        if not solved and self._snes.getMaxLinearSolveFailures() in (0, 1):
            raise self._failure(Reason.DIVERGED_LINEAR_SOLVE, v)
        update = self._accurate_update(self._linear, rtol)
        if (length := line_search(v, update) if line_search else 1.0) is None:
            raise self._failure(Reason.DIVERGED_LINE_SEARCH, v)
        new = v - length * update
        history.record(system, v, new)
        self._snes.setIterationNumber(len(history.steps))
        if history.gives_up(new):
            raise self._failure(Reason.DIVERGED_DTOL, new)
        return new, length

    def solve(self, system: System, v: Floats, rtol: float | None = None) -> Floats:
        """Solve the system with the user's SNES, starting from v."""
        solver, history = self._solver, self.history
        run = SnesRun(solver, system, v, history, self._linear if history.is_on(system) else None)
        self._linear = None

        def run_snes() -> bool:
            callbacks = Callbacks(run.function, run.jacobian, run.test)
            run.v = solver.run(callbacks, run.v, len(history.steps))
            history.linear_iterations += self._snes.getLinearSolveIterations()
            return bool(self._snes.getConvergedReason() != Reason.DIVERGED_LINEAR_SOLVE)

        self._with_fallbacks(run_snes, rtol)
        self._snes.setIterationNumber(len(history.steps))
        if self._snes.getTolerances()[2] > LOOSEST or run.overruled > 1:
            solver.options.note(
                f"The stopping test ({solver.prefix}snes_stol, snes_atol, snes_rtol or your own) "
                f"is too loose to take effect: a solve goes on until a Newton step is below "
                f"{LOOSEST:.0%} of the solution's range. Tighten it."
            )
        reason = self._snes.getConvergedReason()
        if not run.has_converged(self._snes):
            raise self._failure(reason, run.v)
        by_residual = reason in (Reason.CONVERGED_FNORM_ABS, Reason.CONVERGED_FNORM_RELATIVE)
        self.reason = f"the {'residual' if by_residual else 'Newton step'} fell below the tolerance"
        return run.v

    def _norm(self, residual: Floats) -> float:
        with np.errstate(over="ignore"):
            return float(reduced(self._comm, residual @ residual) ** 0.5)

    def _solve_linear(self) -> bool:
        self.history.linear_iterations += self._solver.solve_for_update()
        update = self._snes.getSolutionUpdate().array_r
        failed = self._snes.getKSP().getConvergedReason() < 0 or not np.isfinite(update).all()
        return not anywhere(self._comm, failed)

    def _accurate_update(self, linear: Linear, rtol: float | None) -> Floats:
        """The KSP's update, computed again by a private solver if its linear residual is large.

        An inaccurate step would pass for a small one, and the stencil would be adapted too early.
        """
        ksp, update = self._snes.getKSP(), self._snes.getSolutionUpdate().array
        by_rtol = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if not (by_rtol and ksp.rtol <= LINEAR_RESIDUAL):
            tolerance = Tolerance(self._comm, linear.origin, LOOSEST, 0.0)
            if not tolerance.is_newton_step(linear, update):
                limit = self._solver.limits.krylov_iterations
                update[:] = tolerance.newton_step(linear, limit, rtol)
        return np.array(update)

    def _with_fallbacks(self, attempt: Callable[[], bool], rtol: float | None) -> bool:
        """Repeat an attempt with stronger linear solvers, until its linear solves succeed."""
        self._solver.prefer_rtol(rtol)
        while not attempt():
            # Skip GMRES in attempts that may give up: their Jacobian is the likelier cause.
            if not self._solver.use_next_fallback(last_resort=self.history.give_up is None):
                return False
        return True

    def _armijo(self, system: System, v: Floats, update: Floats) -> float | None:
        """The first of 1, ½, ¼, … for which Armijo's rule holds."""
        if is_rounding_error(self._comm, residual := system.residual(v), v):
            return 1.0
        norm = self._norm(residual)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            if self._norm(system.residual(v - length * update)) <= (1 - _DECREASE * length) * norm:
                return float(length)
        return None

    def _failure(self, reason: int, v: Floats) -> NewtonFailure:
        """The exception that puts a reason of the SNES in words."""
        self._snes.setConvergedReason(reason)
        name, limit = _name(Reason, reason), self._snes.max_it
        ksp_name = _name(PETSc.KSP.ConvergedReason, self._snes.getKSP().getConvergedReason())
        words = {
            Reason.DIVERGED_LINEAR_SOLVE: (
                f"the linear solver did not solve for a Newton step (KSP reason {ksp_name})"
            ),
            Reason.DIVERGED_MAX_IT: f"the limit of {limit} steps (snes_max_it) was reached",
            Reason.DIVERGED_FUNCTION_COUNT: "the limit on residuals (snes_max_funcs) was reached",
            Reason.DIVERGED_DTOL: "the residual grew by more than snes_divergence_tolerance",
            Reason.DIVERGED_LINE_SEARCH: "no fraction of a Newton step was an improvement",
            Reason.DIVERGED_LOCAL_MIN: "the iteration came to a halt short of the solution",
        }.get(reason, f"SNES stopped with the reason {name}")
        if reason > 0:
            words = f"SNES reported {name}, but the equation is not solved"
        return NewtonFailure("the steps did not shrink" if self.history.gave_up else words, v)


def _name(reasons: type, code: int) -> str:
    return next((n for n, v in vars(reasons).items() if n.isupper() and v == code), str(code))
