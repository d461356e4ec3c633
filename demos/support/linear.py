"""DOLFINx's LinearProblem in any supported version."""

import inspect
from typing import Any

from dolfinx.fem.petsc import LinearProblem

_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def linear_problem(a: Any, L: Any, options: Any = _MUMPS, **arguments: Any) -> LinearProblem:
    """Set up a = L with these PETSc options, by default for MUMPS. Collective."""
    # Required from DOLFINx 0.10 on, and unknown before.
    if "petsc_options_prefix" in inspect.signature(LinearProblem.__init__).parameters:
        arguments["petsc_options_prefix"] = "linear_"
    return LinearProblem(a, L, petsc_options=options, **arguments)
