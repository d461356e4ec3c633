"""UFL expressions, evaluated at the vertices of each cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import shared_errors

_REFERENCE_VERTICES = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]


def check_scalar_on_mesh(name: str, expression: Any, msh: mesh.Mesh) -> None:
    """Refuse a UFL expression that does not give one real number at each point of the mesh."""
    if expression.ufl_shape != () or expression.ufl_free_indices:
        raise ValueError(f"{name} must be a scalar, but has the shape {expression.ufl_shape}.")
    if isinstance(expression, fem.Constant):
        return
    if extract_arguments(expression):
        raise ValueError(f"{name} holds a test or trial function. Use a fem.Function in its place.")
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{name} is defined on another mesh than u. Build it on u's mesh, or bring it over "
            "with Function.interpolate_nonmatching."
        )
    for function in extract_coefficients(expression):
        if not isinstance(function, fem.Function) or np.iscomplexobj(function.x.array):
            raise TypeError(f"{name} may only hold real fem.Function objects as coefficients.")


class VertexExpression:
    """A compiled expression. Construction is collective."""

    def __init__(self, name: str, expression: Expr, msh: mesh.Mesh) -> None:
        self._mesh = msh
        self._cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
        self._functions = extract_coefficients(expression)
        dtype = msh.geometry.x.dtype
        try:
            self._compiled = fem.Expression(
                expression, np.array(_REFERENCE_VERTICES, dtype), comm=msh.comm, dtype=dtype
            )
        except Exception as error:
            raise ValueError(
                f"{name} cannot be evaluated at the mesh's vertices ({error}). "
                "Interpolate or project it into a P1 Function of the mesh's precision first."
            ) from error

    def evaluate(self) -> Floats:
        """The values, indexed by owned cell, corner and component. Collective."""
        with shared_errors(self._mesh.comm):
            # A basis function that vanishes at a vertex still spreads its NaN there, as 0 · NaN.
            # So try two finite stand-ins: a value that is the same for both depends on neither.
            arrays = [function.x.array for function in self._functions]
            holes = [(a, hole, a[hole]) for a in arrays if (hole := ~np.isfinite(a)).any()]
            if not holes:
                return self._tabulate()
            trials = []
            try:
                for stand_in in (1.0, -2.0):
                    for array, hole, _ in holes:
                        array[hole] = stand_in * np.linspace(1, 2, hole.sum())
                    trials.append(self._tabulate())
            finally:
                for array, hole, original in holes:
                    array[hole] = original
            return np.where(trials[0] == trials[1], trials[0], self._tabulate())

    def _tabulate(self) -> Floats:
        shape = (len(self._cells), 3, self._compiled.value_size)
        if len(self._cells) == 0:
            return np.empty(shape)
        values = self._compiled.eval(self._mesh, self._cells)
        return np.asarray(values, np.float64).reshape(shape)
