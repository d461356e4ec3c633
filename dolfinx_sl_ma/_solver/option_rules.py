"""The options that PETSc would accept, but that crash, or cannot do here what they promise."""

import os
import re
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from .options import Options

_NEEDS = {
    "ngs": "a Gauss–Seidel sweep",
    "fas": "a hierarchy of meshes",
    "nasm": "a decomposition of the domain",
    "aspin": "a decomposition of the domain",
    "patch": "a DMPlex",
    "newtonal": "a load parameter",
    "shell": "a solve routine of your own",
}
_LINEAR_TYPES = ("ksponly", "ksptransposeonly")
_NEW_MATRIX = "each Newton step has a matrix with a new pattern"
_OWN_JACOBIAN = "the equation is not smooth, so the solver keeps to its own derivatives"
_OWN_TEST = "the solver judges every step itself. See snes_stol, snes_rtol and snes_atol"
# Why each is withheld, and the values with which it asks for nothing.
_OFF = ("false", "no", "off", "0")
_WITHOUT_EFFECT = {
    "snes_convergence_test": (_OWN_TEST, ()),
    "snes_norm_schedule": (_OWN_TEST, ("always",)),
    "snes_fd": (_OWN_JACOBIAN, _OFF),
    "snes_fd_color": (_OWN_JACOBIAN, _OFF),
    "snes_fd_function": (_OWN_JACOBIAN, _OFF),
    "snes_mf": (_OWN_JACOBIAN, _OFF),
    "snes_mf_operator": (_OWN_JACOBIAN, _OFF),
    "snes_lag_preconditioner": (_NEW_MATRIX, ("1",)),
    "snes_lag_preconditioner_persists": (_NEW_MATRIX, _OFF),
    "ksp_reuse_preconditioner": (_NEW_MATRIX, _OFF),
    "ksp_guess_type": (_NEW_MATRIX, ()),
}
_CRASHES = {
    "snes_monitor_jacupdate_spectrum": _NEW_MATRIX,
    "snes_monitor_fields": "the unknown has no fields",
}
_NESTED = re.compile(r"^(npc_|sub_\d+_)+")
_USES_THE_MATRIX = re.compile(r"snes_(test|compare)|diagonal_scale|in_place")
_VIEWER = re.compile(r"(snes|ksp)_.*(view|monitor|converged_r)")


def _check_type(kind: str, outermost: bool = True) -> None:
    """Refuse a type of SNES that cannot solve the equation."""
    if kind in _NEEDS:
        reason = f"needs {_NEEDS[kind]}, which this solver does not provide"
    elif kind in _LINEAR_TYPES and outermost:
        reason = "takes a single linear step, but the equation is nonlinear"
    else:
        return
    raise ValueError(f"The SNES type {kind} {reason}. Leave snes_type out, or use newtonls.")


def _check_file(name: str, value: Any) -> None:
    """Refuse a viewer's file that cannot be written. PETSc would fail on rank 0 alone."""
    match = re.match(r"(ascii|binary|):([^:]+)", str(value))
    if match and match[2] not in ("stdout", "stderr"):
        path = Path(match[2])
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"The PETSc option {name} cannot write to {path}. Name another file.")


def needs_one_matrix(snes: PETSc.SNES, options: Options) -> bool:
    """Whether PETSc may hold on to a matrix while it asks for the next Jacobian, or alter it."""
    unusual = snes.getType() != PETSc.SNES.Type.NEWTONLS or snes.hasNPC()
    return unusual or any(map(_USES_THE_MATRIX.search, options.names()))


def screen_solver(snes: PETSc.SNES, options: Options) -> None:
    """Refuse or undo the settings on the SNES itself that cannot take effect."""
    _check_type(snes.getType())
    # PETSc would refuse it half-way, and later crash on what it has left.
    if snes.comm.size > 1 and snes.getKSP().getPC().getType() == "eisenstat":
        raise ValueError("The preconditioner eisenstat fails on several ranks. Use sor instead.")
    if snes.getNormSchedule() != PETSc.SNES.NormSchedule.ALWAYS:
        snes.setNormSchedule(PETSc.SNES.NormSchedule.ALWAYS)
        options.note(f"The PETSc option of setNormSchedule has no effect: {_OWN_TEST}.")


def keep_definite(options: Options, prefix: str) -> None:
    """Have incomplete factorizations stay positive definite, as CG needs them to."""
    given = options.under(prefix)
    for level, default in (("", None), ("sub_", "ilu")):
        if given.get(f"{level}pc_type", default) in ("ilu", "icc"):
            options.prefer(f"{prefix}{level}pc_factor_shift_type", "positive_definite")


def screen(options: Options, prefix: str) -> None:
    """Refuse or withhold the options of the SNES with this prefix that cannot take effect."""
    given = options.under(prefix)
    _check_type(str(given.get("snes_type")))
    for name, value in given.items():
        plain = _NESTED.sub("", name)
        if plain in _WITHOUT_EFFECT and (plain == name or plain.startswith(("snes_fd", "snes_mf"))):
            reason, idle = _WITHOUT_EFFECT[plain]
            options.withhold(prefix + name, None if str(value).lower() in idle else reason)
        elif name.endswith("_error_if_not_converged") and not name.startswith("high_order_"):
            # A failure of the first stage always raises ConvergenceError, which has the report.
            asks = prefix and str(value).lower() not in _OFF
            options.withhold(prefix + name, "that stage's failure is no error" if asks else None)
        elif name in _CRASHES or (plain in _CRASHES and "npc_snes_type" in given):
            raise ValueError(f"The PETSc option {name} fails, as {_CRASHES[plain]}. Leave it out.")
        elif name == "ksp_view_diagonal_scale" and "ksp_diagonal_scale" not in given:
            raise ValueError(f"The PETSc option {name} fails without ksp_diagonal_scale. Add that.")
        elif name.endswith("pc_type") and value == "icc":
            # Its own default shifts a matrix until it is positive definite, which may be for ever.
            options.prefer(f"{prefix}{name.removesuffix('type')}factor_shift_type", "inblocks")
        elif _VIEWER.match(name):
            _check_file(prefix + name, value)
    inner = [given.get("npc_snes_type")]
    if given.get("snes_type") == "composite":
        inner += str(given.get("snes_composite_sneses")).split(",")
    for kind in inner:
        _check_type(str(kind), outermost=False)
