"""Why a solve ended, in words."""

from petsc4py import PETSc

from .system import Progress

Reason = PETSc.SNES.ConvergedReason


def explain(snes: PETSc.SNES, progress: Progress) -> str:
    """The reason for the outcome that `progress` records of the last run of the SNES."""
    reason, ksp_reason = snes.getConvergedReason(), snes.getKSP().getConvergedReason()
    if progress.converged:
        by_residual = reason in (Reason.CONVERGED_FNORM_ABS, Reason.CONVERGED_FNORM_RELATIVE)
        return f"the {'residual' if by_residual else 'Newton step'} fell below the tolerance"
    if progress.stopped:
        return "the steps did not shrink"
    if reason > 0:
        return f"SNES reported {_name(Reason, reason)}, but the equation is not solved"
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        name = _name(PETSc.KSP.ConvergedReason, ksp_reason)
        return f"the linear solver did not solve for a Newton step (KSP reason {name})"
    return {
        Reason.DIVERGED_MAX_IT: f"the limit of {snes.max_it} steps (snes_max_it) was reached",
        Reason.DIVERGED_FUNCTION_COUNT: "the limit on residuals (snes_max_funcs) was reached",
        Reason.DIVERGED_DTOL: "the residual grew by more than snes_divergence_tolerance",
        Reason.DIVERGED_LOCAL_MIN: "the iteration came to a halt short of the solution",
    }.get(reason, f"SNES stopped with the reason {_name(Reason, reason)}")


def _name(reasons: type, code: int) -> str:
    return next((n for n, v in vars(reasons).items() if n.isupper() and v == code), str(code))
